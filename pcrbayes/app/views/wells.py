"""The plate map, the sample sheet and the saved layout, all read off the wells table."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pcrbayes.app.plate import Plate
from pcrbayes.app.wording import COLUMN_LABELS
from pcrbayes.io.carried import CHANNEL, SIGNAL
from pcrbayes.io.draft import DYE, is_anonymous
from pcrbayes.io.formats.headings import mentions_ct
from pcrbayes.io.words import ROW_NAMES, label, words_of
from pcrbayes.io.writer import csv_bytes
from pcrbayes.project.study import Study

_SET_UP = ("sample", "target", "role", "quantity", "unit", "dilution")
_CALCULATED = re.compile(r"\b(mean|sd|std|dev|cv|conc\w*|copies|estimated?|calculated|tm)\b")


def _texts(column: pd.Series) -> list[str]:
    codes, distinct = pd.factorize(column)
    texts = [f"{x:.10g}" if isinstance(x, float) else label(x) for x in distinct.tolist()]
    return np.array([*texts, ""], object)[codes].tolist()


def _covariates(study: Study, shown: Plate) -> list[str]:
    return [x for x in (() if study.sheet is None else study.sheet.cells) if x in shown.rows]


def plate_map(study: Study, name: str) -> dict[str, Any]:
    """Describe a plate by columns, each with an entry for every result of every well."""
    shown = Plate.of(study, name)
    rows = shown.results
    columns: dict[str, list] = {x: _texts(rows[x]) for x in (*_SET_UP, "status")}
    columns["reason"] = _texts(rows["reason"]) if "reason" in rows else [""] * len(rows)
    columns["cell"], columns["unnamed"] = rows["@cell"].tolist(), is_anonymous(rows).tolist()
    columns["result"], columns["amount"] = _results(shown)
    height, width = shown.shape
    return {
        "name": name,
        "row_names": ROW_NAMES[:height] if shown.is_lettered else [""] * height,
        "width": width,
        "lettered": shown.is_lettered,
        "places": [[cell, *place] for cell, place in shown.places.items()],
        "columns": columns,
        "covariates": [
            [name, COLUMN_LABELS.get(name, name), _texts(rows[name])]
            for name in _covariates(study, shown)
        ],
        "has_signals": study.wells is not None and "signals" in study.wells.attrs,
    }


def _results(shown: Plate) -> tuple[list[str], list[float | None]]:
    """Return each result as text, and a number that rises with the amount of DNA."""
    rows = shown.results
    positives, partitions = rows["positives"], rows["partitions"]
    if (single := ~shown.rows["partition"].isin(["", np.nan])).any():
        chambers = shown.rows["ct"][single].groupby(shown.rows["@key"][single], sort=False)
        counted = dict(
            zip(chambers.size().index, chambers.agg(["count", "size"]).values, strict=True)
        )
        own = pd.DataFrame([counted.get(x, (np.nan,) * 2) for x in rows["@key"]], rows.index)
        positives, partitions = positives.fillna(own[0]), partitions.fillna(own[1])
    texts: list[str] = []
    amounts: list[float | None] = []
    columns = rows["ct"], rows["status"], positives, partitions
    for ct, status, some, every in zip(*(column.tolist() for column in columns), strict=True):
        if some == some:
            texts.append(f"{some:,.0f}+")
            amounts.append(float(np.log(some / every)) if 0 < some <= every else None)
        else:
            texts.append(
                {"late": ">", "early": "<"}.get(status, "") + f"{ct:.1f}" if ct == ct else "–"
            )
            amounts.append(-ct if np.isfinite(ct) else None)
    return texts, amounts


def sample_sheet(study: Study) -> dict[str, Any] | None:
    if (sheet := study.sheet) is None:
        return None
    return {
        "samples": sheet.cells.index.tolist(),
        "roles": sheet.roles.tolist(),
        "columns": [
            {
                "name": name,
                "label": COLUMN_LABELS.get(name, name),
                "typed": name in study.project.sheet,
                "cells": sheet.cells[name].tolist(),
                "mixed": np.flatnonzero(sheet.mixed[name]).tolist(),
            }
            for name in sheet.cells
        ],
    }


def _is_result(study: Study, name: str) -> bool:
    """Tell a column that the instrument calculated, such as a mean Ct, from the plate's set-up."""
    calculated = mentions_ct(name) or _CALCULATED.search(words_of(name))
    return bool(calculated) and name not in study.project.sheet


def layout_csv(study: Study, name: str) -> bytes:
    """Write the set-up that the map shows for one plate, as a layout that can serve any plate.

    Exclusions are left out, since they are faults of one run.
    """
    shown, joined = Plate.of(study, name), study.plates.joined
    assert joined is not None
    rows = shown.results[[not key.repeat for key in shown.results["@key"]]]
    covariates = [name for name in _covariates(study, shown) if not _is_result(study, name)]
    table = rows[["well", *_SET_UP, *covariates]].copy()
    table["sample"] = table["sample"].mask(is_anonymous(rows) | (rows["role"] == "unused"), "")
    table["unit"] = table["unit"].where(rows["role"] == "standard")
    # The question's volumes are in the table's dilutions, and would be applied a second time.
    if study.plates.wells is not None:
        table["dilution"] = study.plates.wells["dilution"].set_axis(study.plates.rows)
    files = joined.draft.loc[rows.index]
    if rows["well"].duplicated().any():
        # In a multiplex the dye picks out a result, so that the target is free to name it.
        dyes = files[CHANNEL] if {SIGNAL, CHANNEL} <= set(files) else files[DYE]
        dyes = dyes.where(dyes.isin([key.channel for key in rows["@key"]]), files[DYE])
        if (dyes == "").any() or pd.concat([rows["well"], dyes], axis=1).duplicated().any():
            dyes = files["target"].mask(files["target"] == "", files[DYE])
        if (dyes != rows["target"]).any() or (dyes == files[DYE]).all():
            table.insert(1, "dye", dyes)
    elif (files["target"] == "").all() and (rows["target"] == "target").all():
        del table["target"]
    return csv_bytes(table.dropna(axis=1, how="all"))
