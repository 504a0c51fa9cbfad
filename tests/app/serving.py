"""The page, started and driven as a user does it."""

import os
import subprocess
import sys
from contextlib import contextmanager

from playwright.sync_api import expect

# The first fit on a machine compiles.
PATIENCE = 180_000


@contextmanager
def served(temporary):
    """Yield the server's process and its address. Its temporary files go to this folder."""
    command = [sys.executable, "-m", "pcrbayes", "app", "--no-browser"]
    variables = os.environ | dict.fromkeys(["TMPDIR", "TEMP"], str(temporary))
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=variables) as process:
        try:
            yield process, process.stdout.readline().strip()
        finally:
            process.terminate()


def give(page, files, kind="results"):
    """Choose files, from a dict of their names and contents."""
    payloads = [
        {"name": name, "mimeType": "text/plain", "buffer": data} for name, data in files.items()
    ]
    page.locator(f"input[data-kind={kind}]").set_input_files(payloads)


def well(page, name):
    return page.locator(f"[data-well={name}]")


def select(page, first, last):
    well(page, first).hover()
    page.mouse.down()
    well(page, last).hover()
    page.mouse.up()


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def fill_series(page, first, last, kind, /, **fields):
    select(page, first, last)
    page.get_by_role("tab", name="Series").click()
    if page.locator("#series_kind").input_value() != kind:
        before = page.locator("#series_first-label").inner_text()
        page.select_option("#series_kind", kind)
        expect(page.locator("#series_first-label")).not_to_have_text(before)
    for name, value in fields.items():
        page.fill(f"#series_{name}", str(value))
    press(page, "Fill the selection")


def set_wells(page, first, last, **fields):
    select(page, first, last)
    page.get_by_role("tab", name="Set").click()
    for name, value in fields.items():
        (page.select_option if name == "role" else page.fill)(f"#set_{name}", value)
    press(page, "Apply to the selection")
    expect(page.locator(f"#set_{name}")).to_have_value("")


def fit(page):
    number = int(page.evaluate("document.getElementById('step-results')?.dataset.number ?? 0"))
    press(page, "Fit")
    page.wait_for_selector(f"#step-results[data-number='{number + 1}']", timeout=PATIENCE)


def download(page, text):
    with page.expect_download() as started:
        page.get_by_role("link", name=text, exact=True).click()
    return started.value.path().read_bytes()
