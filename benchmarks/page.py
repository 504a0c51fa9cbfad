"""From pressing Fit to seeing the report of a 96-well plate, over the time to import PyMC."""

import shutil
import sys
import tempfile

import numpy as np
from playwright.sync_api import sync_playwright

from benchmarks.command import import_seconds
from benchmarks.common import seconds
from tests.app.serving import fit, press, served

MOST = 3


def main(temporary):
    with served(temporary) as (_, address), sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(address)
        press(page, "Try the demo plate")
        page.get_by_label("How much is there?").check()

        def to_report():
            fit(page)
            page.frame_locator("iframe").locator("#verdict").wait_for()

        to_report()  # which waits for the worker to be ready
        unit, taken = import_seconds(), np.median([seconds(to_report) for _ in range(3)])
    print(f"From Fit to the report: {taken:.1f} s, or {taken / unit:.1f} times the import.")
    return taken <= MOST * unit


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(not main(folder))
