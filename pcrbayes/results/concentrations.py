"""The summary, per litre or gram of what was sampled."""

import pandas as pd

from pcrbayes.design.indexing import Design
from pcrbayes.design.source import source_table

_SCALED = ["estimate", "lower", "upper", "standard_estimate", "lod", "loq"]


def concentrations_table(
    design: Design, summary: pd.DataFrame, limits: pd.DataFrame
) -> pd.DataFrame:
    """Each sample's limits are those of one well at its least dilution."""
    source = source_table(design, design.source_options)
    excluded = summary.index[(summary.wells == 0) & (summary.role == "unknown")]
    table = summary.loc[source.index.union(excluded)]
    tubes = pd.concat([part.tubes for part in design.parts])
    for name in ("lod", "loq"):
        target_limit = limits[limits.limit == name].set_index("target").estimate
        limit = table.target.map(target_limit).astype(float)
        limit *= tubes.groupby("sample_id").dilution.min()
        table.insert(table.columns.get_loc("wells"), name, limit)
    scaled = table.filter(_SCALED).mul(source.factor, axis=0)
    table = table.assign(**scaled, unit=source.unit.reindex(table.index, fill_value=""))
    return table.reset_index(drop=True)
