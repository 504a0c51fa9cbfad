"""Small simulated files of the kinds that reach the page, and a workspace to drop them on."""

import numpy as np
import pandas as pd

from pcrbayes.app.library import Library
from pcrbayes.app.workspace import Workspace
from pcrbayes.io.words import position
from pcrbayes.io.writer import csv_bytes
from pcrbayes.project.state import File
from tests.studies import nested


def files(contents):
    return [
        File(name, content.encode() if isinstance(content, str) else content)
        for name, content in contents.items()
    ]


def workspace(folder, contents=None):
    space = Workspace(Library(folder))
    if contents:
        space.drop(files(contents))
    return space


def with_wells(table, columns=12):
    return table.assign(well=[position(i + 1, columns) for i in range(len(table))])


def multiplex_384(seed):
    """A full plate of 384 wells with four targets: 128 samples in triplicate."""
    rng = np.random.default_rng(seed)
    wells = with_wells(pd.DataFrame({"sample": [f"P{seed} S{i // 3}" for i in range(384)]}), 24)
    wells = wells.merge(pd.Series(["IL6", "TNF", "ACTB", "GAPDH"], name="target"), how="cross")
    return csv_bytes(wells.assign(ct=rng.normal(25, 2, len(wells)).round(2)))


def paired_study(seed, fold=4.0):
    """Six mice before and after a treatment, two to a plate. Return the files and the samples."""
    rng = np.random.default_rng(seed)
    samples = pd.DataFrame({"mouse": np.repeat([f"m{i}" for i in range(1, 7)], 2)})
    samples = samples.assign(treatment=["PBS", "LPS"] * 6, sample=[f"RNA {i}" for i in range(12)])
    loading, level = rng.normal(0, 0.7, 12), np.repeat(rng.normal(0, 1.0, 6), 2)
    change = np.log2(fold) * (samples.treatment == "LPS") + rng.normal(0, 0.15, 12)
    cts = samples[["sample"]].assign(ACTB=19 - loading, IL6=26 - loading - level - change)
    plates = {}
    for i in range(3):
        rows = cts[4 * i : 4 * i + 4].melt("sample", var_name="target", value_name="ct")
        rows = with_wells(rows.loc[rows.index.repeat(3)])
        plates[f"plate{i + 1}.csv"] = csv_bytes(rows.assign(ct=rng.normal(rows.ct, 0.1).round(2)))
    return plates, samples[["sample", "mouse", "treatment"]]


def nested_survey(seed, fold=5.0):
    """Bottles of several volumes from sites in two reaches. Return the plate and the samples."""
    wells, bottles = nested(seed, sites=4, bottles=3, fold=fold, site_sd=0.3, sample_sd=0.2)
    bottles["litres"] = np.tile([0.5, 1, 2], len(bottles) // 3)
    # The simulated copies are those of a litre, and each doubling takes a cycle at 95% efficiency.
    litres = wells["sample"].map(bottles.set_index("sample").litres).fillna(1)
    wells = with_wells(wells.assign(ct=(wells.ct - np.log(litres) / np.log(1.95)).round(2)))
    bottles["reach"] = bottles.group.map({"control": "upper", "treated": "lower"})
    sheet = bottles[["sample", "reach", "site"]].assign(**{"Amount sampled": bottles.litres})
    return csv_bytes(wells[["well", "sample", "role", "quantity", "ct"]]), sheet
