"""Find in a model's graph the variables that the quadrature can integrate out.

The quadrature takes a sample whose tubes j have

    λⱼ = exp(oⱼ + c·a + dⱼ·eⱼ) + bⱼ

where the amount a is normal or soft log-uniform, each error eⱼ is Student's t with four degrees of
freedom, and nothing else in the density depends on a or on the eⱼ. The offsets oⱼ, the coefficients
c and dⱼ, the backgrounds bⱼ and the priors' parameters may be any functions of other variables.

That form is looked for entry by entry, whatever the variables are called and however the graph came
to be. An entry that does not fit it stays with the sampler, so the posterior is the model's either
way. A normal or Student's t entry on which no term depends is simply drawn from its prior.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pcrbayes.inference.tape.algebra import ancestors, linear_terms, sole_label, substitute
from pcrbayes.inference.tape.recording import Expression
from pcrbayes.inference.traced_model import Family, TracedModel
from pcrbayes.inference.tubes import Tubes, tubes_of
from pcrbayes.kernels import tape as ops
from pcrbayes.kernels.quadrature.convolution import DEGREES_OF_FREEDOM
from pcrbayes.kernels.quadrature.records import SAMPLE
from pcrbayes.kernels.quadrature.tables import ONE, ZERO, Integral, table
from pcrbayes.shared_math.amount_prior import TYPICAL_RATE

# The columns of a table of latent variables that hold slots of the tape.
_SLOTS = {"location": ZERO, "scale": ONE, "stretch": ONE}


@dataclass(frozen=True, eq=False)
class Marginal:
    """A model's log density, as the `terms` and the `integral` of its `sampled` inputs alone.

    Attributes
    ----------
    integral
        Its parameters are slots of the tape. `target` has an entry for each of its samples, and
        `ct` one for each of its observations.
    latent
        A row for each input that was integrated out, indexed by its slot. It is `location` +
        `scale` · z, where z is either `flat` (soft log-uniform) or Student's t with `nu` degrees of
        freedom, and z adds `effect` · z to ln λ. It is the amount of the integral's sample `row`,
        or the error of its `tube`, or neither (−1). An error that is `folded` into the amount of
        some row is not in the integral.
    """

    model: TracedModel
    sampled: Expression
    terms: dict[str, Expression]
    integral: Integral
    target: np.ndarray
    ct: np.ndarray
    latent: pd.DataFrame


def marginalise(model: TracedModel) -> Marginal:
    tape, tubes = model.tape, tubes_of(model.tape, model.wells)
    candidates = _candidates(model, tubes)
    log_lam, background = _without_background(tubes, tape[candidates.index])
    candidates, uses = _linear_uses(log_lam, background, candidates)
    amounts, errors = _amounts(uses, tubes), _errors(uses)
    unused = ~ancestors(tape.concatenate([log_lam, background]))[candidates.index]
    latent = pd.concat([amounts, errors, candidates[unused & ~candidates.flat]])
    latent["effect"] = (tape[latent.scale] * tape[latent.coefficient.fillna(ZERO)]).slots
    [offset] = substitute([log_lam], tape[latent.index], tape[latent.location])

    integral, order, row_of_tube = _integral(tubes, offset, background, latent)
    place = np.r_[np.argsort(order), -1]
    tube = latent.tube.fillna(-1).to_numpy(int)
    row, is_amount = np.r_[row_of_tube, -1][tube], latent.index.isin(amounts.index)
    is_error = latent.index.isin(errors.index)
    folded = is_error & (np.r_[integral.tubes["error"], ONE][place[tube]] == ZERO)
    latent = latent[["flat", "nu", "location", "scale", "effect"]].assign(
        row=np.where(is_amount, row, -1),
        tube=np.where(is_error & ~folded, place[tube], -1),
        folded=np.where(folded, row, -1),
    )
    terms = {
        name: term[~np.isin(model.values[name].slots, latent.index)]
        if name in model.priors
        else term
        for name, term in model.terms.items()
    }
    inputs = tape.concatenate(list(model.values.values()))
    return Marginal(
        model,
        inputs[~np.isin(inputs.slots, latent.index)],
        {name: term.ravel() for name, term in terms.items()},
        integral,
        tubes.target[order][integral.samples["first"]],
        tubes.ct[np.argsort(place[tubes.tube], kind="stable")],
        latent,
    )


def _candidates(model: TracedModel, tubes: Tubes) -> pd.DataFrame:
    """Return the entries that affect nothing but their own prior and the ln λ of one sample."""
    tape, tables = model.tape, [pd.DataFrame({"flat": [False]}).assign(nu=0.0, size=0)[:0]]
    for name, (family, parameters) in model.priors.items():
        parameters = [each.ravel() for each in parameters]
        if family is Family.SOFT_LOG_UNIFORM:
            start, width, stretch, depth = parameters
            known, moves = width.is_constant & depth.is_constant, ~start.is_constant
            columns: dict[str, ArrayLike] = {
                "start": np.where(moves, 0.0, start.value),
                "width": width.value,
                "depth": depth.value,
            }
            columns |= {"stretch": stretch.slots, "location": np.where(moves, start.slots, ZERO)}
        else:
            *nu, location, scale = parameters
            known = nu[0].is_constant if nu else np.ones(len(scale), bool)
            columns = {"nu": nu[0].value if nu else np.inf, "location": location.slots}
            columns |= {"scale": scale.slots}
        entries = pd.DataFrame(_SLOTS | columns, model.values[name].slots.ravel())
        tables.append(entries.assign(flat="start" in columns, size=len(entries))[known])
    candidates = pd.concat(tables).reindex(
        columns=[*_SLOTS, "flat", "nu", "size", "start", "width", "depth"]
    )
    candidates = candidates.astype(dict.fromkeys(_SLOTS, np.int64) | {"flat": bool})

    wells = Integral.nested(
        table(SAMPLE, 1), tubes.records, tubes.observations, 0 * tubes.sample, tubes.tube
    )
    elsewhere = [model.constraints, tape[wells.parameters()[1]]]
    elsewhere += [term for name, term in model.terms.items() if name not in model.priors]
    elsewhere += [each for prior in model.priors.values() for each in prior.parameters]
    free = ~ancestors(tape.concatenate(elsewhere))[candidates.index]
    shared = sole_label(tape[tubes.log_lam], tubes.sample)[candidates.index] == -2
    return candidates[free & ~shared]


def _without_background(tubes: Tubes, candidates: Expression) -> tuple[Expression, Expression]:
    """Return the signal and the background, where a digital well has λ = exp(signal) + that."""
    tape = candidates.tape
    log_lam, background = tape[tubes.log_lam], tape[np.full(len(tubes.log_lam), ZERO)]
    logs = np.flatnonzero(
        (tape.operation[log_lam.slots] == ops.LOG) & (tubes.records["partitions"] > 0)
    )
    lam = tape[tape.left[log_lam.slots[logs]]]
    terms = linear_terms(lam, candidates)
    single = np.bincount(terms.row, minlength=len(logs))[terms.row] == 1
    terms = terms.where(single & (tape.operation[terms.leaf] == ops.EXP))
    signal = tape[tape.left[terms.leaf]] + terms.value.log()
    [rest] = substitute([lam[terms.row]], tape[terms.leaf], 0.0)
    return log_lam.replaced(logs[terms.row], signal), background.replaced(logs[terms.row], rest)


def _linear_uses(
    log_lam: Expression, background: Expression, candidates: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the candidates in which every ln λ is linear, and a row for each of their tubes."""
    tape = log_lam.tape
    candidates = candidates[~ancestors(background)[candidates.index]]
    while True:
        terms = linear_terms(log_lam, tape[candidates.index])
        nonlinear = terms.leaf[tape.operation[terms.leaf] >= 0]
        if not nonlinear.size:
            break
        # An error times its scale is linear in the error, once the scale is left to the sampler.
        # So the variable with the fewest entries, which is highest in the hierarchy, goes first.
        sizes = candidates["size"].where(ancestors(tape[nonlinear])[candidates.index])
        candidates = candidates[sizes != sizes.min()]
    return candidates, candidates.loc[terms.leaf].assign(
        tube=terms.row, coefficient=terms.value.slots
    )


def _errors(uses: pd.DataFrame) -> pd.DataFrame:
    """Choose at most one error for each tube."""
    suitable = (uses.nu == DEGREES_OF_FREEDOM) & ~uses.index.duplicated(keep=False)
    return uses[suitable].sort_values("size", kind="stable").drop_duplicates("tube", keep="last")


def _amounts(uses: pd.DataFrame, tubes: Tubes) -> pd.DataFrame:
    """Choose at most one amount for each sample: an entry that moves all its tubes alike."""
    uses = uses.assign(sample=tubes.sample[uses.tube])
    coefficients = uses.groupby(level=0).coefficient
    alike = coefficients.transform("size") == np.bincount(tubes.sample)[uses["sample"]]
    alike &= coefficients.transform("nunique") == 1
    suitable = uses[alike & np.where(uses.flat, uses.coefficient == ONE, uses.nu == np.inf)]
    suitable = suitable[~suitable.index.duplicated()].sort_values(["flat", "size"], kind="stable")
    return suitable.drop_duplicates("sample", keep="last")


def _integral(
    tubes: Tubes, offset: Expression, background: Expression, latent: pd.DataFrame
) -> tuple[Integral, np.ndarray, np.ndarray]:
    """Return the integral, the order of the tubes in it, and each tube's row of its samples."""
    tape, count = offset.tape, len(offset)
    amounts = latent[latent["sample"].notna()]
    errors = latent[latent["sample"].isna() & latent.tube.notna()]
    # Without an amount to integrate, a sample's tubes are independent, and each has its own row.
    row = pd.Index(amounts["sample"]).get_indexer(tubes.sample)
    row[row < 0] = len(amounts) + np.arange(np.count_nonzero(row < 0))
    order, size = np.argsort(row, kind="stable"), np.bincount(row)
    flat = amounts[amounts.flat]
    is_flat = np.r_[amounts.flat, np.zeros(len(size) - len(amounts), bool)]

    # What a sample's tubes have in common goes into the prior's centre, where its gradient has less
    # error than it would in the likelihood.
    centre = offset[order[np.cumsum(size) - size]].replaced(is_flat, 0.0)
    samples = table(SAMPLE, len(size), centre=centre.slots, rate=ONE)
    samples["sd"][: len(amounts)] = np.where(amounts.flat, ZERO, abs(tape[amounts.effect]).slots)
    samples["rate"][is_flat] = (tape[flat.stretch] * TYPICAL_RATE).slots
    for name in ("start", "width", "depth"):
        samples[name][is_flat] = flat[name]

    records, error = tubes.records.copy(), np.full(count, ZERO)
    error[errors.tube.to_numpy(int)] = abs(tape[errors.effect]).slots
    # Under a flat prior, the error of a sample's only tube cannot be told from its amount. The sum
    # of the two is integrated, and the error is drawn afterwards from its own prior.
    records["error"] = np.where((is_flat & (size == 1))[row], ZERO, error)
    records["offset"], records["background"] = (offset - centre[row]).slots, background.slots
    owners = row[order], np.argsort(order)[tubes.tube]
    return Integral.nested(samples, records[order], tubes.observations, *owners), order, row
