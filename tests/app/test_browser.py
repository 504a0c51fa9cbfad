"""The page in Chromium. Every request goes to a server that these tests start."""

import shlex
from io import BytesIO
from pathlib import Path

import pandas as pd
import psutil
import pytest
from playwright.sync_api import expect

import pcrbayes as pb
from pcrbayes.cli import main
from pcrbayes.io.writer import csv_bytes
from tests.app.plates import nested_survey, paired_study
from tests.app.serving import (
    PATIENCE,
    answer,
    choose,
    download,
    drop,
    fill_series,
    fit,
    give,
    paste_in_sheet,
    paste_on_map,
    press,
    select,
    set_wells,
    settle,
    visit,
    well,
)
from tests.conftest import quiet_fit
from tests.signals.amplitude_plates import amplitude_table, simulate_plate
from tests.signals.curve_plates import curve_plate
from tests.surveys import survey

pytestmark = pytest.mark.xdist_group("app")
expect.set_options(timeout=30_000)

WELLS = pb.simulate([30, 4000], standards=[1e5, 1e4, 1e3, 100], random_seed=1)
LIGHTCYCLER = "Experiment: trial  Selected Filter: FAM (465-510)\r\n"
LIGHTCYCLER += "Include\tColor\tPos\tName\tCp\tConcentration\tStandard\tStatus\r\n"
for i, ct in enumerate(WELLS.ct.reindex(range(96))):
    cp = "" if pd.isna(ct) else f"{ct:.2f}"
    LIGHTCYCLER += f"True\t255\t{'ABCDEFGH'[i // 12]}{i % 12 + 1}\tSample {i + 1}\t{cp}\t\t0\t\r\n"
SCRIPT = "<script>alert(1)</script>"
DUPLEX = b"well,sample,dye,ct\nA1,a,FAM,20.1\nA1,a,HEX,30.2\nA2,b,FAM,25.3\nA2,b,HEX,30.4\n"


@pytest.fixture
def page(browser, server):
    context, faults = browser.new_context(viewport={"width": 1366, "height": 768}), []
    page, origin = context.new_page(), server.address.partition("?")[0]
    page.on("dialog", lambda dialog: faults.append(dialog.message))
    page.on("console", lambda said: "Security Policy" in said.text and faults.append(said.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda sent: sent.url.startswith(origin) or faults.append(sent.url))
    visit(page, server.address)
    if page.locator("#new-project").is_enabled():
        press(page, "New project")
    yield page
    context.close()
    assert faults == []


def table(page, name):
    return pd.read_csv(BytesIO(download(page, name)[1]))


def assert_its_command_agrees(page, names, folder, monkeypatch):
    """Run the command that the page shows, on the project file that it offers."""
    monkeypatch.chdir(folder)
    _, *arguments = shlex.split(page.locator("#command").inner_text())
    Path(arguments[1]).write_bytes(download(page, arguments[1])[1])
    assert main(arguments) == 0
    for name in names:
        assert download(page, name) == (name, Path("results", name).read_bytes())


def assert_figures_are_saved(page):
    page.locator("#figures summary").click()
    names = page.locator("#figures a").all_inner_texts()
    for ending, signature in {".png": b"\x89PNG", ".pdf": b"%PDF"}.items():
        name = next(name for name in names if name.endswith(ending))
        assert download(page, name)[1].startswith(signature)
        assert Path("results/figures", name).is_file()


def test_an_edited_plate_is_fitted_and_a_later_edit_outdates_its_results(page):
    give(page, {"run.txt": LIGHTCYCLER.encode()})
    answer(page, "How much is there?")
    fill_series(page, "A1", "A12", "standards", first=1e5, fold=10, replicates=3)
    set_wells(page, "B7", "B9", sample=SCRIPT)
    press(page, "Mark them as unused")
    fit(page)
    report = page.frame_locator("iframe")
    expect(report.locator("#samples")).to_contain_text(SCRIPT)
    expect(report.locator("#input")).to_contain_text("“Cycles run”")
    expect(report.locator("#input")).not_to_contain_text("--")
    named = table(page, "summary.csv").set_index("sample").loc[SCRIPT]
    assert named.lower < 4000 < named.upper

    set_wells(page, "B7", "B7", sample="lake")
    expect(page.locator("#banners .alert")).to_be_in_viewport()
    expect(report.locator("body")).to_contain_text("OUTDATED")
    assert download(page, "Workbook")[0] == "OUTDATED-results.xlsx"


@pytest.mark.slow
def test_an_export_with_no_layout_gives_the_commands_result(page, tmp_path, monkeypatch):
    give(page, {"R&D run(1).txt": LIGHTCYCLER.encode()})
    answer(page, "How much is there?")
    expect(page.locator("#run")).to_contain_text("No well of plate R&D run(1) has a sample name")
    expect(page.locator("#unnamed")).to_contain_text("No well of this plate has a name")

    fill_series(page, "A1", "A12", "standards", first=1e5, fold=10, replicates=3)
    set_wells(page, "B1", "B3", sample="NTC")
    well(page, "B4").click()
    for _ in range(3):
        page.keyboard.press("Shift+ArrowRight")
    well(page, "B7").click(modifiers=["Control"])
    expect(page.locator("#selection")).to_have_text("3 wells selected")
    page.fill("#set [name=sample]", SCRIPT)
    press(page, "Apply to the selection")
    expect(well(page, "B6")).to_have_text(SCRIPT)
    paste_on_map(page, "H12", "\t7\t8\t9\r\nB\t=pond\t=pond\t=pond\r\n")
    set_wells(page, "A1", "A3", sample="mistake")
    page.keyboard.press("Control+z")
    expect(well(page, "A1")).to_have_text("standard 100000")
    press(page, "Mark them as unused")
    select(page, "A12", "A12")
    page.get_by_role("tab", name="Exclude").click()
    page.fill("#exclusion [name=reason]", "a bubble")
    press(page, "Exclude the selection")
    expect(page.locator("#census")).to_contain_text("Read 21 rows")
    expect(page.locator("#census")).to_contain_text("1 excluded")

    visit(page)
    fit(page)
    expect(page.frame_locator("iframe").locator("body")).to_contain_text(SCRIPT)
    expect(page.frame_locator("iframe").locator("body")).to_contain_text("a bubble")
    assert_its_command_agrees(page, ["summary.csv"], tmp_path, monkeypatch)
    pond = pb.load("results/fit.nc").summary().set_index("sample").loc["=pond"]
    assert pond.lower < 4000 < pond.upper

    set_wells(page, "B7", "B7", sample="lake")
    expect(page.locator("#banners .alert")).to_be_in_viewport()
    expect(page.frame_locator("iframe").locator("body")).to_contain_text("OUTDATED")
    assert download(page, "Workbook")[0] == "OUTDATED-results.xlsx"
    press(page, "Undo")
    expect(page.locator("#banners .alert")).to_have_count(0)

    press(page, "New project")
    expect(page.locator("#step-plate")).to_be_hidden()
    page.locator("#library li", has_text="R&D run(1)").get_by_role("button", name="Open").click()
    expect(well(page, "B7")).to_have_text("=pond")
    assert download(page, "summary.csv") == (
        "summary.csv",
        Path("results/summary.csv").read_bytes(),
    )


def test_files_are_marked_mended_replaced_and_removed_one_at_a_time(page):
    typo, german = b"sample,ct\na,30.1\na,3O.2\n", b"Probe,Wert <i>\nTeich,31\nTeich,32\nSee,35\n"
    give(page, {f"../{SCRIPT}x<b>.csv": typo, "german.csv": german, "run.csv": DUPLEX})
    expect(page.locator(".faulty").first).to_contain_text('line 3: Ct "3O.2" is not a number')
    expect(well(page, "A1")).to_have_text("a")
    page.locator("[data-file='german.csv']").get_by_role("button", name="Options").click()
    page.get_by_label("Probe").fill("sample")
    page.get_by_label("Wert <i>").fill("ct")
    page.keyboard.press("Enter")
    expect(page.locator("#census")).to_contain_text("2 plates")
    page.get_by_role("button", name="Remove").first.dblclick()
    settle(page)
    expect(page.locator("[data-file]")).to_have_count(2)

    choose(page, {"run.csv": DUPLEX.replace(b",a,", b",c,")})
    press(page, "Replace")
    expect(well(page, "A1")).to_have_text("c")
    page.select_option("#shown-plate", "german")
    expect(well(page, "3")).to_have_text("3See")


def test_no_label_on_the_map_is_cut(page):
    long = b"Cycling A.Green of a ribonucleoprotein (long form)"
    give(page, {"run.csv": DUPLEX.replace(b"HEX", long) + b"P24,c,FAM,22.2\n"})
    page.select_option("#shown-view", "target")
    expect(well(page, "A1")).to_contain_text("long form")
    cut = "parts => parts.filter(part => part.scrollHeight > part.clientHeight + 1).length"
    assert page.locator("#map .well, #map .band").evaluate_all(cut) == 0


def test_a_second_tab_and_a_reload_show_what_will_be_fitted(page, server):
    give(page, {"run.csv": DUPLEX})
    page.select_option("#shown-target", "HEX")
    visit(page)
    set_wells(page, "A1", "A2", target="IPC")
    expect(page.locator("#shown-target")).to_have_value("IPC")
    other = page.context.new_page()
    visit(other, server.address)
    answer(other, "How much is there?")
    expect(page.get_by_label("Internal control")).to_have_value("IPC")
    answer(other, "Random seed", 5)
    expect(page.get_by_label("Random seed")).to_have_value("5")

    # A click that was made before the other tab's change arrived does nothing.
    page.evaluate("import('./static/channel.js').then(({send}) => send('fit', {}, 0))")
    expect(page.locator("#notices")).to_contain_text("changed in another tab")
    expect(page.locator("#cancel")).to_be_disabled()


@pytest.mark.slow
def test_a_paired_expression_study_on_three_plates(page, tmp_path, monkeypatch):
    plates, samples = paired_study(1, fold=4)
    (folder := tmp_path / "mice").mkdir()
    for name, content in plates.items():
        (folder / name).write_bytes(content)
    drop(page, folder)
    answer(page, "How do groups differ?")
    paste_in_sheet(page, samples[::-1])
    answer(page, "Samples belong together by", "mouse")
    page.get_by_role("checkbox", name="ACTB").check()
    expect(page.get_by_label("Against")).to_have_value("PBS")
    expect(page.locator("#formula")).to_have_text("treatment + (1 | mouse)")
    fit(page)
    assert_its_command_agrees(page, ["contrasts.csv", "means.csv"], tmp_path, monkeypatch)
    assert_figures_are_saved(page)
    (change,) = table(page, "contrasts.csv").itertuples()
    assert 2 < change.lower < 4 < change.upper < 8

    # The same numbers come from the bare files, with no project at all.
    samples.to_csv("samples.csv", index=False)
    flags = ["--formula", "treatment + (1 | mouse)", "--reference", "ACTB", "--baseline", "PBS"]
    assert (
        main(["fit", "mice", "--layout", "samples.csv", *flags, "--seed", "1", "-o", "bare"]) == 0
    )
    assert download(page, "contrasts.csv")[1] == Path("bare/contrasts.csv").read_bytes()


@pytest.mark.slow
def test_a_nested_survey_with_volumes(page, tmp_path, monkeypatch):
    plate, bottles = nested_survey(1, fold=5)
    (path := tmp_path / "river.csv").write_bytes(plate)
    drop(page, path)
    paste_in_sheet(page, bottles)
    answer(page, "How do groups differ?")
    answers = {"Compare": "reach", "Against": "upper", "Samples belong together by": "site"}
    answers |= {"Unit of the amount": "L", "Whole extract, µL": 100, "Extract in a well, µL": 2}
    for label, value in answers.items():
        answer(page, label, value)
    expect(page.locator("#formula")).to_have_text("reach + (1 | site)")
    fit(page)
    names = ["concentrations.csv", "means.csv", "contrasts.csv", "variation.csv"]
    assert_its_command_agrees(page, names, tmp_path, monkeypatch)
    assert_figures_are_saved(page)
    means = table(page, "means.csv").set_index("reach")
    assert set(means.unit) == {"copies/L"}
    for reach, truth in {"upper": 1000 * 50, "lower": 5000 * 50}.items():
        assert truth / 3 < means.lower[reach] < truth < means.upper[reach] < truth * 3

    _, zipped = download(page, "Everything, zipped")
    press(page, "New project")
    give(page, {"results.zip": zipped})
    expect(page.locator("#formula")).to_have_text("reach + (1 | site)")
    page.locator("#command").wait_for(timeout=PATIENCE)
    assert download(page, "means.csv") == ("means.csv", Path("results/means.csv").read_bytes())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pcrbayes.errors.InputWarning")
def test_a_saved_fit_is_shown_and_calibrates_a_survey(page, tmp_path, monkeypatch):
    wells = survey(1, [2e5, 1e5], delays=[0, 20]).drop(columns=["truth", "lag"])
    standard = wells.quantity.notna()
    series = wells.loc[standard & (wells.target == "eel"), ["target", "quantity", "ct", "cycles"]]
    quiet_fit(series).save(saved := tmp_path / "curve.nc")
    give(page, {"curve.nc": saved.read_bytes()})
    expect(page.locator("#result")).to_contain_text("saved fit curve.nc", timeout=PATIENCE)
    press(page, "New project")
    give(page, {"field.csv": csv_bytes(wells[~standard]), "curve.nc": saved.read_bytes()})
    answer(page, "How much is there?")
    expect(page.get_by_label("Standard curve")).to_have_value("curve.nc")
    fit(page)
    assert_its_command_agrees(page, ["concentrations.csv"], tmp_path, monkeypatch)
    sound, failed = table(page, "concentrations.csv").itertuples()
    assert sound.lower < 2e5 < sound.upper
    assert failed.call == "inconclusive"

    answer(page, "I know the curve's slope and intercept")
    expect(page.locator("#banners")).to_contain_text("outdated")
    answer(page, "Slope of eel", "−3,4")
    answer(page, "Intercept of eel", 38)
    fit(page)
    assert "curve given" in table(page, "concentrations.csv")["flags"][0]


@pytest.mark.slow
def test_a_cancelled_fit_and_a_dead_worker_lose_no_edit(page, server):
    give(page, {"large.csv": csv_bytes(pb.simulate(300, plates=12, random_seed=1))})
    set_wells(page, "C1", "C3", sample="renamed")
    answer(page, "How much is there?")
    press(page, "Fit")
    expect(page.locator("#progress")).to_contain_text("Sampling", timeout=PATIENCE)
    visit(page)
    press(page, "Cancel")
    expect(page.locator("#run")).to_contain_text("cancelled")
    press(page, "Fit")
    expect(page.locator("#progress")).to_contain_text("Sampling", timeout=PATIENCE)
    for worker in psutil.Process(server.process.pid).children(recursive=True):
        worker.kill()
    expect(page.locator("#run")).to_contain_text("Its process died")
    expect(well(page, "C1")).to_have_text("renamed")
    expect(page.locator("#fit")).to_be_enabled()


@pytest.mark.slow
def test_selected_wells_show_their_curves_and_all_their_droplets(page):
    give(page, {"curves.csv": csv_bytes(curve_plate())})
    page.locator("[data-well]").first.click()
    expect(page.locator("#preview img")).to_be_visible()
    press(page, "New project")
    wells = simulate_plate(1, [[0.3, 0.1]] * 13, partitions=1500)
    give(page, {"droplets.csv": csv_bytes(amplitude_table(wells, ["pond"] * 13))})
    page.get_by_role("button", name="Options").click()
    page.get_by_label("Partition volume, nL").fill("0.85")
    page.keyboard.press("Enter")
    page.locator("[data-well]").first.click()
    page.keyboard.press("Control+a")
    expect(page.locator("#preview")).to_contain_text("Wells 1 to 12 of the 13 selected.")
    page.locator("#preview").get_by_role("button", name="Next").click()
    expect(page.locator("#preview")).to_contain_text("Wells 13 to 13 of the 13 selected.")
