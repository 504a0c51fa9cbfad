"""From the answers on the page to the options of `read` and `fit`, and to the same command."""

import os
import shlex
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import pandas as pd

from pcrbayes.design.indexing import kind_of
from pcrbayes.design.source import NAMES as SOURCE
from pcrbayes.errors import InputError
from pcrbayes.io.carried import own_columns
from pcrbayes.io.words import COLUMNS, key, label

PICKED = (
    "ct",
    "well",
    "sample",
    "target",
    "role",
    "quantity",
    "dilution",
    "positives",
    "partitions",
)
READING = ("cycles", "partition_volume", "ct_from", "calls_from")
ANSWERS = (
    "question",
    "control",
    "per_source",
    *SOURCE,
    "reference",
    "compare",
    "baseline",
    "formula",
    "seed",
)
_MOST_LEVELS = 200


class Facts(NamedTuple):
    """What decides the questions that are worth asking. `groups` has each covariate's levels."""

    kind: str
    targets: tuple[str, ...]
    samples: tuple[str, ...]
    groups: dict[str, tuple[str, ...]]
    has_standards: bool

    @classmethod
    def of(cls, wells: pd.DataFrame) -> Self:
        unknown = wells[(wells.role == "unknown") & (wells.status != "excluded")]
        covariates = unknown.drop(
            columns=[*COLUMNS, *SOURCE, *own_columns(list(wells))], errors="ignore"
        )
        groups = {
            str(name): tuple(map(label, values.dropna().unique()))
            for name, values in covariates.items()
            if not pd.api.types.is_numeric_dtype(values)
            and 1 < values.nunique() <= _MOST_LEVELS
            and values.groupby(unknown["sample"]).nunique().max() == 1
        }
        targets, samples = tuple(wells.target.unique()), tuple(unknown["sample"].unique())
        return cls(kind_of(wells), targets, samples, groups, bool((wells.role == "standard").any()))

    def compared(self, answers: Mapping[str, Any]) -> str:
        """Return the covariate whose groups are compared, or "" for each sample by itself."""
        usual = next((name for name in self.groups if key(name).endswith("group")), "")
        return answers["compare"] if answers.get("compare") in ("", *self.groups) else usual


def read_options(answers: Mapping[str, Any]) -> dict[str, Any]:
    options = {name: answers[name] for name in READING if answers.get(name)}
    columns = {answers[f"column_{name}"]: name for name in PICKED if answers.get(f"column_{name}")}
    thresholds = {
        target: value
        for target, value in answers.get("thresholds", {}).items()
        if value is not None
    }
    return options | {
        name: given for name, given in (("columns", columns), ("thresholds", thresholds)) if given
    }


def fit_options(answers: Mapping[str, Any], facts: Facts) -> dict[str, Any]:
    """Return those that the page is showing. Answers that it no longer asks for do not count."""
    wanted = ["template_volume"] * (facts.kind == "joint")
    options: dict[str, Any] = {
        "random_seed": answers.get("seed") if answers.get("seed") is not None else 1
    }
    if answers.get("question") == "change":
        column = facts.compared(answers)
        named = column if column.isidentifier() or not column else f"`{column}`"
        options["formula"] = (answers.get("formula") or "").strip() or named
        options["reference"] = [
            name for name in answers.get("reference") or () if name in facts.targets
        ]
        if answers.get("baseline") in (facts.groups[column] if column else facts.samples):
            options["baseline"] = answers["baseline"]
        if not (options["formula"] or options["reference"] or "baseline" in options):
            raise InputError(
                "Choose a reference gene, groups to compare, or a sample to compare with."
            )
    else:
        wanted += SOURCE if answers.get("per_source") else ()
        if answers.get("control") in facts.targets and facts.kind in ("qpcr", "joint"):
            options["control"] = answers["control"]
    options |= {name: answers.get(name) for name in wanted}
    return {name: value for name, value in options.items() if value not in (None, "", [])}


def command(files: Sequence[str], options: Mapping[str, Any], calibration: str | None) -> str:
    """Write the command for this system's shell.

    Examples
    --------
    >>> command(["a.csv"], {"reference": ["ACTB", "B2M"], "random_seed": 1}, None)
    'pcrbayes fit a.csv --reference ACTB --reference B2M --random-seed 1 -o results'
    """
    inputs = ["./" * name.startswith("-") + name for name in [*filter(None, [calibration]), *files]]
    words = [
        "pcrbayes",
        "quantify" if calibration else "fit",
        *inputs,
        *_flags(options),
        "-o",
        "results",
    ]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def _flags(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        flag = "--column" if name == "columns" else f"--{name.replace('_', '-')}"
        if isinstance(value, Mapping):
            value = [f"{theirs}={ours}" for theirs, ours in value.items()]
        for each in value if isinstance(value, list) else [value]:
            yield from (flag, str(each))
