"""The page, started and driven as a user does it."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

# The first fit on a machine compiles.
PATIENCE = 300_000

_PASTE = """(text) => {
    const clipboardData = new DataTransfer();
    clipboardData.setData("text/plain", text);
    const paste = new ClipboardEvent("paste", {clipboardData, bubbles: true, cancelable: true});
    document.activeElement.dispatchEvent(paste);
}"""


class Server(NamedTuple):
    process: subprocess.Popen
    address: str
    folder: Path


@contextmanager
def served(folder):
    """Run a server that keeps all its files in this folder."""
    command = [sys.executable, "-m", "pcrbayes", "app", "--no-browser"]
    (temporary := Path(folder, "temporary")).mkdir(exist_ok=True)
    variables = os.environ | dict.fromkeys(["TMPDIR", "TEMP"], str(temporary))
    variables["PCRBAYES_PROJECTS_DIR"] = str(Path(folder, "projects"))
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=variables) as process:
        try:
            yield Server(process, process.stdout.readline().strip(), Path(folder))
        finally:
            process.terminate()


def settle(page):
    """Wait until every action has been answered and drawn."""
    page.wait_for_selector("body[aria-busy=false]", state="attached", timeout=PATIENCE / 3)


def visit(page, address=None):
    page.goto(address) if address else page.reload()
    settle(page)


def choose(page, files):
    """Choose files, from a dict of their names and contents."""
    payloads = [
        {"name": name, "mimeType": "text/plain", "buffer": data} for name, data in files.items()
    ]
    page.locator("#choose-files").set_input_files(payloads)


def give(page, files):
    choose(page, files)
    settle(page)


def drop(page, *paths):
    """Drag files or folders from the disk onto the page, as the operating system does."""
    session = page.context.new_cdp_session(page)
    data = {"items": [], "files": [str(path) for path in paths], "dragOperationsMask": 1}
    for step in ("dragEnter", "dragOver", "drop"):
        session.send("Input.dispatchDragEvent", {"type": step, "x": 300, "y": 300, "data": data})
    page.get_by_role("button", name=f"Remove {Path(paths[0]).name}").first.wait_for(
        timeout=PATIENCE
    )
    settle(page)


def well(page, name):
    return page.locator(f"[data-well='{name}']")


def select(page, first, last):
    well(page, first).hover()
    page.mouse.down()
    well(page, last).hover()
    page.mouse.up()


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()
    settle(page)


def paste(page, text):
    page.evaluate(_PASTE, text)


def paste_on_map(page, first, text, field="sample"):
    well(page, first).click()
    paste(page, text)
    page.select_option("#paste-field", field)
    press(page, "Paste")
    page.locator("#notices", has_text="pasted").wait_for()


def paste_in_sheet(page, table):
    page.locator("#sheet input").first.click()
    paste(page, table.to_csv(sep="\t", index=False))
    settle(page)


def _fill(page, form, fields):
    for name, value in fields.items():
        control = page.locator(f"#{form} [name={name}]")
        (control.select_option if name in ("role", "kind") else control.fill)(str(value))


def fill_series(page, first, last, kind, /, **fields):
    select(page, first, last)
    page.get_by_role("tab", name="Series").click()
    _fill(page, "series", {"kind": kind} | fields)
    press(page, "Fill the selection")


def set_wells(page, first, last, **fields):
    select(page, first, last)
    page.get_by_role("tab", name="Set").click()
    _fill(page, "set", fields)
    press(page, "Apply to the selection")


def answer(page, label, value=True):
    """Tick, choose or type one answer of the question."""
    control = page.locator("#question").get_by_label(label)
    if value is True:
        control.check()
    elif control.evaluate("control => control.matches('select')"):
        control.select_option(value)
    else:
        control.fill(str(value))
        control.blur()
    settle(page)


def fit(page):
    press(page, "Fit")
    page.wait_for_selector("#fit:enabled", timeout=PATIENCE)
    assert page.locator("#run .alert-danger, #notices .alert-danger").all_inner_texts() == []


def download(page, text, role="link"):
    """Return the name and the content of what a link or a button saves."""
    with page.expect_download() as started:
        page.get_by_role(role, name=text, exact=True).click()
    return started.value.suggested_filename, started.value.path().read_bytes()
