"""Random sessions on the page, checked after every step.

Every simulated result has a Ct of its own. So the test knows what each row should hold without
using wells, plates or keys, which are what the page could get wrong.
"""

import random
from copy import deepcopy
from io import BytesIO
from itertools import count

import pandas as pd
import pytest

import pcrbayes as pb
from pcrbayes.app.result import Result
from pcrbayes.app.views.screen import screen
from pcrbayes.app.views.wells import layout_csv
from pcrbayes.cli.fitting import _read_project
from pcrbayes.cli.options import Given
from pcrbayes.io.words import label
from pcrbayes.io.writer import csv_bytes
from pcrbayes.project import storage
from tests.app.plates import files, with_wells, workspace

KINDS = ("single dye", "multiplex", "partial", "several plates", "no wells")
STEPS = (
    *("drop", "replace", "remove", "name", "standards", "exclude", "include", "unused", "paste"),
    *("group", "layout", "undo", "redo", "reopen", "download", "ask", "fit"),
)


class Session:
    """`rows` has the expected cells of each result, by its Ct, and `groups` each sample's group."""

    def __init__(self, seed, folder):
        self.random, self.folder, self.space = random.Random(seed), folder, workspace(folder)
        self.cts = (round(20 + i / 100, 2) for i in count(1))
        self.numbers, self.kinds = count(), self.random.sample(KINDS, len(KINDS))
        self.rows, self.groups, self.past, self.future = {}, {}, [], []
        self.screens = {}

    def screen(self, plate=""):
        """Draw each plate once after a step. The checks and the next step share what was drawn."""
        if plate not in self.screens:
            drawn = screen(self.space, plate)
            self.screens |= {plate: drawn, drawn["plate"]["name"]: drawn}
        return self.screens[plate]

    def table(self, kind):
        names = [f"s{next(self.numbers)}" for _ in range(4)]
        table = with_wells(pd.DataFrame({"sample": [name for name in names for _ in "ab"]}), 4)
        if kind == "multiplex":
            table = table.merge(pd.Series(["FAM", "HEX"], name="dye"), how="cross")
            table["target"] = table.dye.map({"FAM": "eel", "HEX": ""})
        elif kind == "partial":
            table = table[2:].assign(sample=table["sample"].where(table.index > 3, ""))
        elif kind == "several plates":
            table = pd.concat([table.assign(plate=name) for name in ("one", "two")])
        elif kind == "no wells":
            table = table.drop(columns="well").assign(role=["", "", "empty", *[""] * 5])
        return table.assign(ct=[next(self.cts) for _ in range(len(table))])

    def add(self, name, choice=None):
        self.kinds.append(kind := self.kinds.pop(0))
        table = self.table(kind)
        self.space.drop(files({name: csv_bytes(table)}), choice)
        self.rows = {ct: row for ct, row in self.rows.items() if row["file"] != name}
        for row in table.to_dict("records"):
            self.rows[row["ct"]] = {
                "file": name,
                "sample": row["sample"] or None,
                "unused": row.get("role") == "empty",
                "excluded": False,
                "quantity": None,
            }

    def selection(self, most=3):
        """Choose wells on a map, and tell their rows by the Cts that the map is sent."""
        plate = self.screen(self.random.choice(self.screen()["plates"]))["plate"]
        shown = pd.DataFrame(plate["columns"])
        target = self.random.choice(["", *shown.target.unique()])
        shown = shown[(shown.target == target) | (target == "")]
        cells = list(shown.cell.unique())
        cells = self.random.sample(cells, self.random.randint(1, min(most, len(cells))))
        rows = [self.rows[-amount] for amount in shown.amount[shown.cell.isin(cells)]]
        return {"plate": plate["name"], "cells": cells, "target": target}, rows, plate

    def names(self):
        return [file.name for file in self.space.project.files if file.name.startswith("run")]

    def drop(self):
        if len(self.names()) < 3:
            self.add(f"run{next(self.numbers)}.csv")

    def replace(self):
        self.add(self.random.choice(self.names()), "replace")

    def remove(self):
        if len(self.names()) > 1:
            self.space.act("remove_files", files=[name := self.random.choice(self.names())])
            self.rows = {ct: row for ct, row in self.rows.items() if row["file"] != name}

    def named(self, rows, name):
        for row in rows:
            row |= {"sample": name, "unused": False}

    def name(self):
        (chosen, rows, _), name = self.selection(), f"n{next(self.numbers)}"
        self.space.act("set_wells", **chosen, fields={"sample": name, "role": "unknown"})
        self.named(rows, name)
        self.groups[name] = None  # It may have taken over the group of a sample that it renamed.
        for row in rows:
            row["quantity"] = None

    def standards(self):
        (chosen, rows, _), name = self.selection(), f"level{next(self.numbers)}"
        series = {"kind": "standards", "first": "1e3", "fold": "10", "replicates": "3"}
        self.space.act("fill_series", **chosen, **series, name=name)
        self.named(rows, f"{name} 1000")
        self.groups[f"{name} 1000"] = None
        for row in rows:
            row |= {"quantity": 1000, "typed dilution": 1}

    def exclude(self):
        chosen, rows, _ = self.selection()
        self.space.act("exclude", **chosen, reason="bubble")
        for row in rows:
            row["excluded"] = True

    def include(self):
        chosen, rows, _ = self.selection(most=8)
        if lifted := [row for row in rows if row["excluded"] and not row["unused"]]:
            self.space.act("include", **chosen)
        for row in lifted:
            row["excluded"] = False

    def unused(self):
        chosen, rows, _ = self.selection(most=1)
        self.space.act("set_wells", **chosen, fields={"role": "unused"})
        for row in rows:
            row |= {"unused": True, "quantity": None}

    def paste(self):
        (chosen, rows, plate), name = self.selection(most=1), f"p{next(self.numbers)}"
        _, row, column = next(place for place in plate["places"] if place[0] in chosen["cells"])
        del chosen["cells"]
        block = {"text": f"{name}\r\n", "top_headings": False, "side_headings": False}
        self.space.act("paste_wells", **chosen, **block, field="sample", row=row, column=column)
        self.named(rows, name)
        self.groups[name] = None

    def group(self):
        known = {row["sample"] for row in self.rows.values()}
        if samples := [x for x in self.screen()["sheet"]["samples"] if x in known]:
            groups = {name: self.random.choice(["control", "treated"]) for name in samples}
            lines = [
                f"{name}\t{groups[name]}" for name in self.random.sample(samples, len(samples))
            ]
            text = "\n".join(["Sample\tgroup", *lines])
            self.space.act("paste_samples", sample=samples[0], column="", text=text)
            self.groups |= groups

    def layout(self):
        """Drop a layout that dilutes one plate, and check that the saved layout then shows it."""
        chosen, _, plate = self.selection()
        factor, shown = next(self.numbers) + 2, pd.DataFrame(plate["columns"])
        table = pd.DataFrame({"well": shown.cell.unique(), "dilution": factor})
        self.space.drop(files({f"set-up {factor}.csv": csv_bytes(table)}), plate=chosen["plate"])
        for amount in shown.amount:
            self.rows[-amount]["dilution"] = factor
        saved = pd.read_csv(BytesIO(layout_csv(self.space.study, chosen["plate"])))
        drawn = screen(self.space, chosen["plate"])["plate"]["columns"]["dilution"]
        assert list(map(label, saved.get("dilution", [""] * len(saved)))) == drawn

    def step_through(self, move, source, goal):
        if source and source[-1][0]:
            move()
            goal.append((self.rows, self.groups))
            self.rows, self.groups = source.pop()

    def undo(self):
        self.step_through(self.space.undo, self.past, self.future)

    def redo(self):
        self.step_through(self.space.redo, self.future, self.past)

    def reopen(self):
        earlier, self.space = self.space, workspace(self.folder)
        self.space.open_project(earlier.identifier)
        self.past, self.future = [], []
        assert self.space.project == earlier.project
        assert self.space.is_outdated == earlier.is_outdated

    def download(self):
        project = self.space.project
        self.space.drop(files({"a colleague's.pcrbayes": storage.to_bytes(project)}))
        self.past, self.future = [], []
        assert self.space.project == project

    def ask(self):
        self.space.act("answer", name="random_seed", value=str(self.random.randint(1, 2)))

    def fit(self):
        """In place of the sampler's results, keep the very table and options that it was given."""
        if self.space.digest:
            task = self.space.fit_task()
            self.space.finish(task, Result({"summary.csv": self.contents(task.request)}))

    def contents(self, request):
        return csv_bytes(request.wells) + repr(request.options).encode()

    def take(self, step):
        before, project = deepcopy((self.rows, self.groups)), self.space.project
        getattr(self, step)()
        self.screens = {}
        if step not in ("undo", "redo") and self.space.project != project:
            self.past, self.future = [*self.past, before], []

    def check_table(self, wells):
        expected = {ct: row for ct, row in self.rows.items() if not row["unused"]}
        assert not self.space.study.problems.keys() & set(self.names())
        assert sorted(wells.ct) == sorted(expected)
        for row in wells.to_dict("records"):
            wanted = expected[row["ct"]]
            assert wanted["sample"] in (None, row["sample"])
            assert (row["status"] == "excluded") == wanted["excluded"]
            assert label(row["quantity"]) == label(wanted["quantity"])
            assert row["dilution"] == wanted.get("typed dilution", wanted.get("dilution", 1))
            if (group := self.groups.get(row["sample"], "")) is not None:
                assert label(row.get("group")) == group

    def check_map(self, wells):
        names = ["sample", "target", "role", "quantity", "dilution", "status"]
        drawn = []
        for name in self.screen()["plates"]:
            plate = self.screen(name)["plate"]
            rows = pd.DataFrame(plate["columns"] | {x: y for x, _, y in plate["covariates"]})
            drawn.append(rows[rows.role != "unused"].assign(plate=name, well=rows.cell))
        drawn = pd.concat(drawn).set_index("amount").loc[-wells.ct]
        names += ["plate", "well"] + ["group"] * ("group" in drawn)
        assert drawn[names].to_numpy().tolist() == wells[names].map(label).to_numpy().tolist()
        assert len(drawn) == len(wells)

    def check_command(self, wells):
        (path := self.folder / "saved.pcrbayes").write_bytes(storage.to_bytes(self.space.project))
        if self.space.digest is None:
            with pytest.raises(pb.InputError):
                _read_project([path], Given())
            return
        theirs, options = _read_project([path], Given())
        pd.testing.assert_frame_equal(theirs, wells)
        assert options == self.space.study.request().keywords()
        # A fit begins by reading its table again, which must change nothing.
        pd.testing.assert_frame_equal(pb.read(theirs), wells)

    def check_result(self):
        if (result := self.space.result) is None:
            return
        now = self.space.digest and self.contents(self.space.study.request())
        outdated = now != result.files["summary.csv"]
        assert bool(self.screen()["result"]["outdated"]) == outdated
        name, _ = result.download("summary.csv", self.space.is_outdated)
        assert name.startswith("OUTDATED") == outdated


@pytest.mark.filterwarnings("ignore::pcrbayes.errors.InputWarning")
@pytest.mark.parametrize(
    ("seed", "rounds"),
    [
        (0, 1),
        pytest.param(1, 3, marks=pytest.mark.slow),
        *(pytest.param(x, 3, marks=pytest.mark.validate) for x in (2, 3)),
    ],
)
def test_the_map_the_fit_and_the_command_agree_after_every_step(seed, rounds, tmp_path):
    session = Session(seed, tmp_path)
    session.space.act("answer", name="kind", value="amount")
    steps = session.random.sample(STEPS * rounds, len(STEPS) * rounds)
    for step in ["drop", "drop", "fit", *steps]:
        session.take(step)
        wells = session.space.study.wells
        session.check_table(wells)
        session.check_map(wells)
        session.check_command(wells)
        session.check_result()
