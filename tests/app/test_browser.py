"""The page in Chromium. Every request goes to a server that these tests start."""

import shlex
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import pandas as pd
import psutil
import pytest
from playwright.sync_api import expect

import pcrbayes as pb
from pcrbayes.cli import main
from pcrbayes.io.writer import csv_bytes
from tests.app.serving import (
    PATIENCE,
    download,
    fill_series,
    fit,
    give,
    press,
    select,
    served,
    set_wells,
    well,
)
from tests.conftest import quiet_fit
from tests.signals.curve_plates import curve_plate
from tests.surveys import expression

pytestmark = pytest.mark.xdist_group("app")
expect.set_options(timeout=30_000)

WELLS = pb.simulate([30, 4000], standards=[1e5, 1e4, 1e3, 100], random_seed=1)
LIGHTCYCLER = "Experiment: trial  Selected Filter: FAM (465-510)\r\n"
LIGHTCYCLER += "Include\tColor\tPos\tName\tCp\tConcentration\tStandard\tStatus\r\n"
for i, ct in enumerate(WELLS.ct.reindex(range(96))):
    cp = "" if pd.isna(ct) else f"{ct:.2f}"
    LIGHTCYCLER += f"True\t255\t{'ABCDEFGH'[i // 12]}{i % 12 + 1}\tSample {i + 1}\t{cp}\t\t0\t\r\n"
SCRIPT = "<script>alert(1)</script>"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with served(tmp_path_factory.mktemp("server")) as running:
        yield running


@pytest.fixture
def page(browser, server):
    context, faults = browser.new_context(viewport={"width": 1366, "height": 768}), []
    page, origin = context.new_page(), server[1].partition("?")[0]
    page.on("dialog", lambda dialog: faults.append(dialog.message))
    page.on("console", lambda said: "Security Policy" in said.text and faults.append(said.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda sent: sent.url.startswith(origin) or faults.append(sent.url))
    page.goto(server[1])
    expect(page.locator("#question input")).to_have_count(2)
    yield page
    assert page.locator(".shiny-output-error").count() == 0
    if page.locator("#again").count():
        press(page, "Start again")
        expect(page.locator("#step-plate")).to_be_hidden()
    context.close()
    assert faults == []


def run_its_command(page, files, folder, monkeypatch):
    monkeypatch.chdir(folder)
    for name, content in files.items():
        Path(name).write_bytes(content)
    assert main(shlex.split(page.locator("#command").inner_text())[1:]) == 0


def test_an_export_with_no_layout_gives_the_commands_result(page, tmp_path, monkeypatch):
    files = {"my run.txt": LIGHTCYCLER.encode()}
    give(page, files)
    expect(page.locator("#laid_out")).to_contain_text("has no plate set-up")
    page.get_by_label("How much is there?").check()
    expect(page.locator("#fit")).to_be_disabled()

    fill_series(page, "A1", "A12", "standards", first=1e5, fold=10, each=3)
    set_wells(page, "B1", "B3", sample="NTC")
    well(page, "B4").click()
    page.keyboard.press("Shift+ArrowRight")
    page.keyboard.press("Shift+ArrowRight")
    expect(page.locator("#selection")).to_have_text("3 wells selected")
    page.fill("#set_sample", SCRIPT)
    press(page, "Apply to the selection")
    expect(well(page, "B6")).to_have_text(SCRIPT)
    well(page, "B7").click()
    page.evaluate(
        """() => {
            const clipboardData = new DataTransfer();
            clipboardData.setData("text/plain", "=pond\\t=pond\\t=pond\\r\\nslip\\r\\n");
            const paste = new ClipboardEvent("paste", {clipboardData, bubbles: true});
            document.activeElement.dispatchEvent(paste);
        }"""
    )
    expect(well(page, "C7")).to_have_text("slip")
    set_wells(page, "C7", "C7", role="unused")
    set_wells(page, "A1", "A3", sample="mistake")
    press(page, "Undo")
    expect(well(page, "A1")).to_have_text("standard 100000")
    select(page, "A12", "A12")
    page.get_by_role("tab", name="Exclude").click()
    page.fill("#reason", "a bubble")
    press(page, "Exclude the selection")
    expect(page.locator("#laid_out")).to_contain_text("Read 21 rows")
    expect(page.locator("#laid_out")).to_contain_text("1 excluded")

    page.reload()
    expect(well(page, "B4")).to_have_text(SCRIPT)
    fit(page)
    report = page.frame_locator("iframe")
    expect(report.locator("#samples tbody")).to_contain_text(SCRIPT)
    expect(report.locator("#wells")).to_contain_text("a bubble")
    layout, summary = download(page, "layout.csv"), download(page, "summary.csv")
    assert download(page, "Workbook").startswith(b"PK")
    run_its_command(page, files | {"layout.csv": layout}, tmp_path, monkeypatch)
    assert summary == Path("results/summary.csv").read_bytes()
    Path("fit.nc").write_bytes(download(page, "fit.nc"))
    pond = pb.load("fit.nc").summary().set_index("sample").loc["=pond"]
    assert pond.lower < 4000 < pond.upper

    press(page, "Start again")
    expect(page.locator("#step-plate")).to_be_hidden()
    give(page, {"another run.txt": LIGHTCYCLER.encode()})
    expect(page.locator("#laid_out")).to_contain_text("has no plate set-up")
    give(page, {"saved.csv": layout}, "layout")
    expect(page.locator("#laid_out")).to_contain_text("Read 21 rows")
    expect(well(page, "B7")).to_have_text("=pond")


def test_a_cancelled_fit_and_a_dead_worker_lose_no_layout(page, server):
    give(page, {"large.csv": csv_bytes(pb.simulate(300, plates=12, random_seed=1))})
    set_wells(page, "C1", "C3", sample="renamed")
    page.get_by_label("How much is there?").check()
    press(page, "Fit")
    expect(page.locator("#progress")).to_contain_text("Sampling", timeout=PATIENCE)
    page.reload()
    press(page, "Cancel")
    expect(page.locator("#progress")).to_contain_text("cancelled")
    press(page, "Fit")
    expect(page.locator("#progress")).to_contain_text("Sampling", timeout=PATIENCE)
    for worker in psutil.Process(server[0].pid).children(recursive=True):
        worker.kill()
    expect(page.locator("#progress")).to_contain_text("Its process died")
    expect(well(page, "C1")).to_have_text("renamed")
    expect(page.locator("#fit")).to_be_enabled()


def test_a_bad_file_is_named_and_a_column_can_be_picked(page):
    give(page, {f"../{SCRIPT}x<b>.csv": b"sample,ct\na,30.1\na,3O.2\n"})
    expect(page.locator("#understood")).to_contain_text(
        'x<b>.csv, line 3: Ct "3O.2" is not a number'
    )
    page.locator("[data-remove]").click()
    give(page, {"german.csv": b"Probe,Wert <i>\nTeich,31\nTeich,32\nSee,35\n"})
    expect(page.locator("#understood")).to_contain_text("neither a Ct column")
    page.select_option("#column_ct", "Wert <i>")
    page.select_option("#column_sample", "Probe")
    press(page, "Read again")
    expect(page.locator("[data-well='3']")).to_have_text("See")


def test_fold_changes(page, tmp_path, monkeypatch):
    files = {"genes.csv": csv_bytes(expression(1, {"IL6": 8, "<b>ACTB": 1}, samples=3))}
    give(page, files)
    page.get_by_label("How much did it change?").check()
    page.get_by_role("checkbox", name="<b>ACTB").check()
    page.select_option("#baseline", "treated")
    fit(page)
    expect(page.frame_locator("iframe").locator("#changes")).to_contain_text("group = control")
    run_its_command(page, files, tmp_path, monkeypatch)
    assert download(page, "contrasts.csv") == Path("results/contrasts.csv").read_bytes()


def test_a_saved_calibration_serves_a_plate_without_standards(page, tmp_path, monkeypatch):
    quiet_fit(WELLS).save(tmp_path / "saved.nc")
    calibration = (tmp_path / "saved.nc").read_bytes()
    files = {"later.csv": csv_bytes(pb.simulate([800], standards=[], random_seed=2))}
    give(page, files)
    page.get_by_label("How much is there?").check()
    give(page, {"wrong.nc": b"no fit"}, "calibration")
    expect(page.locator("#upload-note")).to_contain_text("wrong.nc is not a saved fit")
    with page.expect_file_chooser() as opened:
        press(page, "Use a saved calibration (fit.nc)")
    opened.value.set_files({"name": "fit.nc", "mimeType": "text/plain", "buffer": calibration})
    expect(page.locator("#options")).to_contain_text("The calibration is fit.nc")
    fit(page)
    run_its_command(page, files | {"fit.nc": calibration}, tmp_path, monkeypatch)
    assert download(page, "summary.csv") == Path("results/summary.csv").read_bytes()


def test_a_selected_well_shows_its_curve(page):
    give(page, {"curves.csv": csv_bytes(curve_plate())})
    page.locator("[data-well]").first.click(timeout=PATIENCE)
    expect(page.locator("#preview img")).to_be_visible()


SOCKET = {"Upgrade": "websocket", "Connection": "Upgrade", "Sec-WebSocket-Version": "13"}
SOCKET["Sec-WebSocket-Key"] = "MDEyMzQ1Njc4OWFiY2RlZg=="


def status(address, path, method="GET", body=None, **headers):
    connection = HTTPConnection(urlsplit(address).netloc, timeout=30)
    try:
        connection.request(method, path, body, headers)
        return connection.getresponse().status
    finally:
        connection.close()


@pytest.mark.parametrize(
    ("path", "method", "headers", "admitted"),
    [
        ("/", "GET", {}, 200),
        ("/static/plate.js", "GET", {}, 200),
        ("/download/current-layout.csv", "GET", {}, 200),
        ("/upload/layout", "POST", {}, 422),
        ("/websocket/", "GET", SOCKET, 101),
    ],
)
def test_everything_needs_the_token_and_this_origin(server, path, method, headers, admitted):
    address = server[1]
    assert address.startswith("http://127.0.0.1:")
    signed = f"{path}?{urlsplit(address).query}"
    assert status(address, signed, method, **headers) == admitted
    assert status(address, path, method, **headers) == 403
    assert status(address, f"{path}?token=wrong", method, **headers) == 403
    assert status(address, signed, method, **headers, Origin="http://elsewhere.invalid") == 403
    assert status(address, signed, method, **headers, Host="elsewhere.invalid") == 403


def test_a_browser_without_the_token_is_told_what_to_open(browser, server):
    page = browser.new_page()
    page.goto(server[1].partition("?")[0])
    expect(page.locator("body")).to_contain_text("with its token")
    page.close()


def test_uploads_are_limited_and_nothing_is_left_behind(tmp_path):
    with served(tmp_path) as (process, address):
        path = f"/upload/results?{urlsplit(address).query}&name=../../escape.csv"
        assert status(address, path, "POST", b"sample,ct\na,30\n") == 204
        assert status(address, path, "POST", bytes(200_000_001)) == 413
        assert [file.name for file in tmp_path.rglob("*.csv")] == []
        workers = psutil.Process(process.pid).children()
    assert not psutil.wait_procs(workers, timeout=10)[1]
    assert list(tmp_path.iterdir()) == []
