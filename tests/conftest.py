import gc
import os
import shutil
from collections import defaultdict
from pathlib import Path

import pandas as pd
import pytensor
import pytest
from hypothesis import settings
from playwright.sync_api import Error, sync_playwright

import pcrbayes as pb
from pcrbayes.errors import InputWarning
from pcrbayes.report.figures import Gallery
from tests.experiments import bent_series, simulated_study
from tests.signals.amplitude_plates import amplitude_table, simulate_plate
from tests.surveys import survey

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# As in the commands. Compiling makes millions of objects that last, which the collector would walk.
gc.set_threshold(200_000)
# PyTensor would walk the stack for each variable, to note where it was made.
pytensor.config.traceback__limit = 0


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and instrument exports."""
    folder = Path(os.environ.get("PCRBAYES_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip("the real data are absent: set PCRBAYES_DATA to their folder")
    return folder


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        installed = shutil.which("chromium") or shutil.which("google-chrome")
        try:
            browser = playwright.chromium.launch(executable_path=installed)
        except Error:
            if os.environ.get("PCRBAYES_NEED_BROWSER"):
                raise
            pytest.skip(
                "there is no browser: install Chromium, or run `playwright install chromium`"
            )
        yield browser
        browser.close()


# Each shared fit is made by one worker.
WORKERS = {
    "first": {"demo", "phases", "partitions", "droplets"},
    "second": {"study", "plates", "joint", "counts", "survey"},
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        params = item.callspec.params if hasattr(item, "callspec") else {}
        fits = {name.removesuffix("_fit") for name in getattr(item, "fixturenames", [])}
        fits |= {params.get("any_fit"), params.get("fit_name")}
        group = next((name for name, own in WORKERS.items() if own & fits), None)
        # The largest group starts first, so one worker reads files while the other compiles.
        if not group and item.path.parent == Path(__file__).with_name("io"):
            group = "io"
        if group:
            item.add_marker(pytest.mark.xdist_group(group))


def pytest_collection_finish():
    gc.freeze()


def quiet_fit(wells, **options):
    return pb.fit(wells, **{"random_seed": 1, "progressbar": False} | options)


@pytest.fixture
def without_figures(monkeypatch):
    """Leave the figures out of reports, for a test that looks at none of them."""
    monkeypatch.setattr(
        "pcrbayes.report.figures.draw", lambda fit, _: defaultdict(lambda: Gallery(fit, None))
    )


@pytest.fixture(autouse=True)
def one_process_for_figures(monkeypatch):
    """Both cores are busy with tests, so a command that is called here starts no second process."""
    monkeypatch.setattr("pcrbayes.cli.figure_process.available_cores", lambda: 1)


def shorten_batches(monkeypatch):
    """Run their jobs in this process, and draw no reports."""
    monkeypatch.setattr("pcrbayes.report.page.render", lambda *_: b"report")
    monkeypatch.setattr("pcrbayes.batches.workers.Workers.call", lambda _, f, *args: f(*args))


@pytest.fixture(scope="session")
def demo_fit():
    """The demo's plate, with one well made three cycles late."""
    wells = pb.simulate(random_seed=1)
    wells.loc[wells.well == "G1", "ct"] += 3
    return quiet_fit(wells)


@pytest.fixture(scope="session")
def plates_fit():
    """Three plates, the last without standards; and a second target on the first alone."""
    common = pb.simulate(
        dict.fromkeys(["first", "second", "bare"], 500), plates=3, target="common", random_seed=7
    )
    rare = pb.simulate({"first": 80}, target="rare", random_seed=8)
    return quiet_fit(pd.concat([common.query("plate != 'plate 3' or role != 'standard'"), rare]))


@pytest.fixture(scope="session")
def study_fit():
    """Two plates and no standards: the treated group has four times as much of the gene."""
    names = ["<script>alert(1)</script>", "=1+1", "$a_b$", "a/b", "µ-様", "1", "NA", "plain"]
    wells = simulated_study(names, fold=4.0, plates=2, seed=2)
    return quiet_fit(wells, formula="group", reference="reference")


@pytest.fixture(scope="session")
def counts_fit():
    quantities = {"empty": 0, "low": 2, "middle": 100, "high": 2000, "full": 1e5}
    return quiet_fit(pb.simulate(quantities, kind="counts", blanks=2, random_seed=3))


@pytest.fixture(scope="session")
def partitions_fit():
    wells = pb.simulate([100, 400], kind="partitions", replicates=2, partitions=300, random_seed=4)
    return quiet_fit(wells)


@pytest.fixture(scope="session")
def joint_fit():
    """No standards, and a single-copy Ct well away from the prior's centre."""
    wells = pb.simulate([100, 400, 2000], kind="joint", single_copy_ct=35, random_seed=5)
    return quiet_fit(wells, template_volume=2)


@pytest.fixture(scope="session")
def phases_fit():
    return quiet_fit(bent_series([0.55, 1.0], [26], seed=6), phases=2)


@pytest.fixture(scope="session")
def survey_fit():
    """The last two samples are inhibited, one so much that its control failed."""
    wells = survey(1, [0, 2e4, 1e6, 1e5, 1e3], delays=[0, 0, 0, 3, 20])
    with pytest.warns(InputWarning):
        return quiet_fit(wells, control="IPC")


@pytest.fixture(scope="session")
def droplets_fit():
    wells = simulate_plate(1, [[0, 0]], partitions=4000)
    wells += simulate_plate(2, [[0.3, 0.1]], partitions=4000, rain=0.2)
    wells += simulate_plate(3, [[0.05, 0.35]] * 2, partitions=4000, linked=0.2)
    return quiet_fit(
        amplitude_table(wells, ["NTC", "rainy", "linked", "linked"]), partition_volume=1
    )


@pytest.fixture(params=sorted(set.union(*WORKERS.values())))
def any_fit(request):
    return request.getfixturevalue(f"{request.param}_fit")
