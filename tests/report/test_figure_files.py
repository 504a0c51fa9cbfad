"""The folder of figures."""

import re
import threading
from io import BytesIO

import pytest
from matplotlib import rcParams
from matplotlib.image import imread

import pcrbayes as pb
from pcrbayes.cli.figure_process import figure_saver
from pcrbayes.report import figure_files
from pcrbayes.report.figures import Gallery
from pcrbayes.report.outputs import contents, replace_outputs
from tests.saved import files_in


class Announcing:
    """Sets an event when it is about to be sent to another process."""

    def __init__(self, event):
        self.event = event

    def __reduce__(self):
        self.event.set()
        raise OSError


@pytest.fixture(scope="module")
def files(study_fit):
    return dict(contents(study_fit.analysis))


def test_a_second_process_writes_the_same_files(study_fit, monkeypatch):
    here, there = (pb.plots.means(study_fit) for _ in range(2))
    with figure_saver(cores=2) as save:
        written, begun = save(there, "means"), threading.Event()
        # The figures are sent in turn, so the first is done once a later one has begun.
        save(Announcing(begun), "later")
        assert begun.wait(100)
        monkeypatch.delattr("pcrbayes.cli.figure_process.files_of")
        assert written() == figure_files.files_of(here, "means")


def test_figures_are_written_though_that_process_cannot_start(study_fit, monkeypatch):
    monkeypatch.setattr("sys.executable", "no such program")
    with figure_saver(cores=2) as save:
        assert save(pb.plots.means(study_fit), "means")()["figures/means.pdf"].startswith(b"%PDF")


def test_every_figure_is_a_png_and_a_pdf_as_wide_as_one_column_or_two(study_fit, files):
    names = re.findall(r'<figure [^>]*data-name="([\w-]+)"', files["report.html"].decode())
    expected = {f"figures/{name}.{suffix}" for name in names for suffix in ("png", "pdf")}
    assert names[:2] == ["fold-changes", "means"] and len(set(names)) == len(names)
    assert expected == {name for name in files if "/" in name} <= set(figure_files.NAMES)
    for name in names:
        pdf = files[f"figures/{name}.pdf"]
        inches = float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf)[1]) / 72
        assert round(25.4 * inches) in (89, 183) and b"/Type3" not in pdf
        assert imread(BytesIO(files[f"figures/{name}.png"])).shape[1] == round(300 * inches)


def test_every_plot_of_a_fit_has_names_for_its_files():
    stems = {figure_files.stem(name, 1) for name in pb.plots.__all__ if name != "comparison"}
    assert {f"figures/{stem}.pdf" for stem in stems} <= set(figure_files.NAMES)


def test_a_name_is_text_in_the_page_and_has_a_font_in_the_files(study_fit, monkeypatch):
    """A letter that the font lacks would warn as the files are drawn, and so fail this test."""
    monkeypatch.setitem(rcParams, "svg.fonttype", "none")
    files = {}
    gallery = Gallery(study_fit.analysis, lambda *x: files.update(figure_files.files_of(*x)))
    gallery.add(pb.plots.samples, target="gene")
    assert ">µ-様</text>" in gallery.pictures[0].svg
    assert set(files) == {"figures/samples.png", "figures/samples.pdf"}


def test_earlier_figures_go_and_a_users_own_stay(study_fit, files, tmp_path):
    theirs = {"means.png": b"mine", "map.pdf": b"mine too"}
    (tmp_path / "figures").mkdir()
    for name, content in theirs.items():
        (tmp_path / "figures" / name).write_bytes(content)
    replace_outputs(tmp_path, files)
    assert (tmp_path / "figures/pcrbayes-means.png").read_bytes() == files["figures/means.png"]
    replace_outputs(tmp_path, {"fit.nc": files["fit.nc"]})
    assert files_in(tmp_path / "figures") == theirs


def test_a_file_called_figures_is_left_alone(study_fit, files, tmp_path):
    (tmp_path / "figures").write_text("mine")
    replace_outputs(tmp_path, files)
    assert (tmp_path / "figures").read_text() == "mine"
    assert (tmp_path / "pcrbayes-figures/means.pdf").exists()
