"""The design that goes with a model that the user gave to `fit`."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm

from pcrbayes.design.indexing import Design
from pcrbayes.design.options import Options, Section
from pcrbayes.design.screening import noted, screened_design
from pcrbayes.distributions.observed import CountRV, CtRV
from pcrbayes.errors import InputError, InputWarning
from pcrbayes.kernels.censoring import OBSERVED
from pcrbayes.models.origin import Origin
from pcrbayes.models.priors import Priors


def design_of(
    model: pm.Model, origin: Origin | None, wells: pd.DataFrame, options: Options
) -> Design:
    """Check that the wells and the options are the model's, and return its design."""
    if not isinstance(model, pm.Model):
        raise InputError(f"model must be a PyMC model, not a {type(model).__name__}.")
    given = replace(options, priors=Priors(options.priors).describe()).given(Section.MODEL)
    design = None if origin is None else origin.design
    if design is not None and design.template_volume and options.template_volume:
        given["template_volume"] = options.template_volume
    built_with = Options() if design is None else design.options
    if others := [name for name, value in given.items() if value != getattr(built_with, name)]:
        raise InputError(f"Give {', '.join(others)} to the builder of the model, not to fit.")
    if design is None:
        return Design.from_wells(wells)
    if not design.wells.equals(screened_design(wells, built_with).wells):
        raise InputError("The model was built from other wells than these.")
    return _as_observed(model, design)


def _as_observed(model: pm.Model, design: Design) -> Design:
    """Return the design with the outcomes that the model observes, as after `pm.observe`."""
    wells, changed = design.wells.copy(), 0
    for rv in model.observed_RVs:
        op = rv.owner.op
        if isinstance(op, CtRV) and design.cts is not None:
            with warnings.catch_warnings(action="ignore", category=InputWarning):  # It comes later.
                new = op.outcomes(_observed(model, rv)).set_axis(design.cts.rows.index)
            new = new[new.ct.to_numpy() != op.rows.ct.to_numpy()[op.row_of_well]]
            # The model's Cts are those of the table less any delay that their curves showed.
            delay = (design.wells.ct - design.cts.rows.ct)[new.index].fillna(0.0)
            wells.loc[new.index, "ct"] = (new.ct + delay).where(new.kind == OBSERVED)
            wells.loc[new.index, "status"] = np.where(
                new.kind == OBSERVED, "detected", "undetected"
            )
            changed += len(new)
        elif isinstance(op, CountRV) and design.digital is not None:
            counts = pd.Series(_observed(model, rv), design.digital.tubes.row)
            counts = counts[counts.to_numpy() != op.rows.positives.to_numpy()]
            for name in wells.columns.intersection(
                ["positives", "fewest_positives", "most_positives"]
            ):
                wells.loc[counts.index, name] = counts
            wells.loc[counts.index, "status"] = np.where(counts > 0, "detected", "undetected")
            changed += len(counts)
    if not changed:
        return design
    note = (
        f"The model observes other results than the table has, in {changed} of its wells. The fit "
        "and its tables are of the model's."
    )
    return Design.from_wells(noted(wells, note), design.options)


def _observed(model: pm.Model, rv: object) -> np.ndarray:
    return np.asarray(model.rvs_to_values[rv].eval(mode="FAST_COMPILE"))
