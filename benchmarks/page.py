"""How long the page takes to redraw after an edit, and from pressing Fit to showing the report."""

import shutil
import sys
import tempfile

import numpy as np
from playwright.sync_api import sync_playwright

from benchmarks.command import import_seconds
from benchmarks.common import seconds
from tests.app.plates import multiplex_384
from tests.app.serving import answer, fit, give, press, select, served, visit

# Seconds for an edit of one plate and of twenty, and a fit's time over that of importing PyMC.
MOST_FOR_ONE, MOST_FOR_TWENTY, MOST_FOR_A_FIT = 0.5, 2, 3

# Timed in the browser, from the press of the button until the frame after the well has its name.
_EDIT = """async (name) => {
    const form = document.getElementById("set");
    const frame = () => new Promise(requestAnimationFrame);
    form.elements.sample.value = name;
    const start = performance.now();
    form.requestSubmit();
    while (document.querySelector("[data-well=A1]").textContent !== name) await frame();
    await frame();
    return (performance.now() - start) / 1000;
}"""


def edit_seconds(page):
    """Return the median time of renaming twelve wells."""
    answer(page, "How much is there?")
    select(page, "A1", "B6")
    return np.median([page.evaluate(_EDIT, f"renamed {i}") for i in range(7)])


def main(folder):
    with served(folder) as server, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        visit(page, server.address)
        press(page, "Try the demo plate")
        answer(page, "How much is there?")

        def to_report():
            fit(page)
            page.frame_locator("iframe").locator("table").first.wait_for()

        to_report()  # which waits for the worker to be ready
        unit, taken = import_seconds(), np.median([seconds(to_report) for _ in range(3)])
        print(f"From Fit to the report: {taken:.1f} s, or {taken / unit:.1f} times the import.")

        plates = {f"plate {i}.csv": multiplex_384(i) for i in range(20)}
        give(page, {"plate 0.csv": plates.pop("plate 0.csv")})
        one = edit_seconds(page)
        print(f"An edit on 384 wells with four targets: {one:.2f} s.")
        reading, twenty = seconds(lambda: give(page, plates)), edit_seconds(page)
        print(f"Adding 19 such plates: {reading:.1f} s. An edit among all 20: {twenty:.2f} s.")
    return one <= MOST_FOR_ONE and twenty <= MOST_FOR_TWENTY and taken <= MOST_FOR_A_FIT * unit


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(not main(temporary))
