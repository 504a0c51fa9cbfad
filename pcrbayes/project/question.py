"""From the user's answers to the formula and the other options of `pcrbayes.fit`."""

import re
from dataclasses import dataclass, fields, replace
from keyword import iskeyword
from typing import Any, Self

import pandas as pd

from pcrbayes.design import source
from pcrbayes.design.covariates import days, is_number
from pcrbayes.design.indexing import is_digital, kind_of
from pcrbayes.errors import InputError
from pcrbayes.io import require_quantities
from pcrbayes.io.draft import is_anonymous
from pcrbayes.io.formats.headings import mentions_ct
from pcrbayes.io.notes import Notes, listing
from pcrbayes.io.words import key, label
from pcrbayes.project.sheet import Sheet, covariate_names
from pcrbayes.project.state import Question

_GROUP = re.compile(r".*group|treatment|condition|genotype")
_TIME = re.compile(r".*(date|day|week|hour|time)s?")
_CONTROL = re.compile(r"(ipc|iac|ic|xeno|internal(positive|amplification)?control)(c[tq])?")
# Without one of these among its groups, the user has to choose the baseline.
_BASELINE = re.compile(
    r"control|ctrl|untreated|vehicle|mock|sham|naive|pbs|dmso|saline|wt|wildtype|baseline|before|pre"
)
_GROUPING = ("together", "within", "crossed")
# The answers that each kind of question asks for, beside those that all do.
_ASKED = {
    "amount": (),
    "compare": ("compare", "baseline", "factor", "reference", *_GROUPING),
    "trend": ("time", "shape", "trend_by", "own_slopes", "reference", *_GROUPING),
    "copy_number": ("reference", "baseline"),
    "formula": ("formula", "baseline", "reference"),
}
_REACTION = ("digital_volume", "reaction_volume")
_CURVE = ("calibration", "known_curve", "slopes", "intercepts")


@dataclass(frozen=True, eq=False)
class Facts:
    """What the wells table offers to a question.

    Attributes
    ----------
    values
        The unknown samples' cells of the sample sheet, in the columns that differ between them.
    numeric, times
        Those of these columns that hold numbers, and those that hold numbers or dates.
    controls
        The targets, and the columns of Cts, that could be an internal control.
    qpcr_targets, calibrated
        The targets of the qPCR wells, and those of them that have standards.
    source_columns
        The heading of each amount or volume that the table has as a column.
    undiluted
        Whether some digital well of an unknown has no dilution, so that none can include that of
        the extract into the reaction.
    """

    kind: str
    targets: list[str]
    values: pd.DataFrame
    numeric: list[str]
    times: list[str]
    controls: list[str]
    qpcr_targets: list[str]
    calibrated: list[str]
    source_columns: dict[str, str]
    undiluted: bool

    @classmethod
    def of(cls, wells: pd.DataFrame, sheet: Sheet) -> Self:
        wells = wells.copy(deep=False)
        wells.attrs = {}
        used = wells[wells["status"] != "excluded"]
        unknown, digital = used["role"] == "unknown", is_digital(used)
        columns = source.source_headings(wells)
        values = sheet.cells.loc[sheet.cells.index.isin(used["sample"][unknown].unique())]
        values = values[[x for x in values if x not in columns.values() and _differs(values[x])]]
        numeric = [name for name in values if is_number(wells[name])]
        qpcr = used["target"][~digital].unique().tolist()
        return cls(
            kind_of(wells),
            used["target"].unique().tolist(),
            values,
            numeric,
            [name for name in values if name in numeric or _holds_dates(values[name])],
            qpcr * (len(qpcr) > 1) + [x for x in covariate_names(wells) if qpcr and mentions_ct(x)],
            qpcr,
            used["target"][~digital & (used["role"] == "standard")].unique().tolist(),
            columns,
            bool((digital & unknown & (used["dilution"] == 1)).any()),
        )

    def levels(self, column: str | None) -> list[str]:
        """Return a column's groups, or the samples if there is no column."""
        if not column:
            return self.values.index.tolist()
        return [x for x in self.values[column].unique() if x] if column in self.values else []

    def varies_within(self, column: str | None, groups: str | None) -> bool:
        """Tell whether some level of `groups` has samples that differ in `column`."""
        if column not in self.values or groups not in self.values or column == groups:
            return False
        cells = self.values[[column, groups]]
        return bool(cells[(cells != "").all(axis=1)].drop_duplicates()[groups].duplicated().any())

    def lacking_standards(self, control: str | None) -> list[str]:
        return [name for name in self.qpcr_targets if name not in (*self.calibrated, control)]


def _differs(cells: pd.Series) -> bool:
    return cells[cells != ""].nunique() > 1


def _holds_dates(cells: pd.Series) -> bool:
    cells = cells[cells != ""]
    try:
        return bool(re.match(r"\d+[-/.]\d", cells.iloc[0])) and days(cells) is not None
    except ValueError:  # The fit says that day and month are in doubt, and what to do.
        return True


def asked(answers: Question, facts: Facts) -> list[str]:
    """Return the answers that count. The page shows exactly these, and the rest are not used."""
    if answers.kind is None:
        return ["kind"]
    names = ["kind", *_ASKED[answers.kind], "random_seed"]
    hidden = {
        "reference": len(facts.targets) < 2 and answers.kind != "copy_number",
        "factor": not answers.compare,
        "together": answers.kind == "compare" and not answers.compare,
        "own_slopes": answers.shape != "line"
        or not facts.varies_within(answers.time, answers.together),
    }
    hidden |= dict.fromkeys(["within", "crossed"], hidden["together"] or not answers.together)
    names = [name for name in names if not hidden.get(name)]
    if facts.controls or answers.control:
        names.append("control")
    if facts.kind == "qpcr" and (
        facts.lacking_standards(answers.control) or answers.calibration or answers.known_curve
    ):
        names += _CURVE if answers.known_curve else _CURVE[:2]
    # Amounts that a target and its reference share cancel from their ratio.
    relative = "reference" in names and bool(answers.reference)
    names += ["per_source"] * (not relative and answers.kind != "copy_number")
    if _needs_volumes(facts) or ("per_source" in names and answers.per_source):
        names += [name for name in source.NAMES if name not in facts.source_columns]
        if facts.kind in ("counts", "partitions"):
            own_column = "template_volume" in facts.source_columns
            names = [x for x in names if x != "template_volume"] + list(_REACTION[own_column:])
    if facts.kind == "joint":
        names += ["template_volume"] * ("template_volume" not in facts.source_columns)
        names += _REACTION
    return list(dict.fromkeys(names))


def _needs_volumes(facts: Facts) -> bool:
    """A table with both of these columns always gets concentrations."""
    return {"sample_amount", "elution_volume"} <= facts.source_columns.keys()


def with_defaults(question: Question, facts: Facts) -> Question:
    """Return the answers as the page shows them and the fit takes them.

    Defaults are found anew from each table, so that groups which are set later are compared.
    """

    def named(pattern: re.Pattern[str], names: Any) -> str | None:
        return next((name for name in names if pattern.fullmatch(key(name))), None)

    defaults: dict[str, Any] = {
        "compare": named(_GROUP, facts.values) or "",
        "time": named(_TIME, facts.times) or next(iter(facts.times), None),
        "control": named(_CONTROL, [x for x in facts.controls if x not in question.reference])
        or "",
        "per_source": "sample_amount" in facts.source_columns,
    }
    answers = replace(
        question, **{x: y for x, y in defaults.items() if getattr(question, x) is None}
    )
    answers = replace(answers, per_source=answers.per_source or _needs_volumes(facts))
    if answers.kind == "compare" and answers.compare and answers.baseline is None:
        answers = replace(answers, baseline=named(_BASELINE, facts.levels(answers.compare)))
    return Question(**{name: getattr(answers, name) for name in asked(answers, facts)})


def formula_of(answers: Question, facts: Facts) -> str:
    """Write the formula that the answers describe, or "" if they describe none."""
    slope = "1"
    if answers.kind == "formula":
        return answers.formula or ""
    if answers.kind == "compare" and answers.compare:
        factors = [_factor(answers.compare, facts, answers.baseline)]
        terms = [" * ".join(factors + [_factor(x, facts) for x in [answers.factor] if x])]
    elif answers.kind == "trend" and answers.time:
        time, groups = _name(answers.time), answers.trend_by and _factor(answers.trend_by, facts)
        if answers.shape == "smooth":
            by = f", by={_name(answers.trend_by)}" if answers.trend_by else ""
            terms = [*filter(None, [groups]), f"s({time}{by})"]
        else:
            line = time if answers.time in facts.numeric else f"I({time})"
            terms = [f"{groups} * {line}" if groups else line]
            repeated = facts.varies_within(answers.time, answers.together)
            slope = time if answers.own_slopes and repeated else slope
    else:
        return ""
    if answers.together:
        inner = _name(answers.together)
        if answers.within:
            # Groups that are compared already have a term of their own.
            fixed = answers.within in (answers.compare, answers.factor, answers.trend_by)
            inner = f"{_name(answers.within)}{':' if fixed else '/'}{inner}"
        terms.append(f"({slope} | {inner})")
        terms += [f"(1 | {_name(name)})" for name in [answers.crossed] if name]
    return " + ".join(terms)


def _name(column: str) -> str:
    return column if column.isidentifier() and not iskeyword(column) else f"`{column}`"


def _factor(column: str, facts: Facts, baseline: str | None = None) -> str:
    """Groups that are called by numbers are still groups."""
    if column not in facts.numeric:
        return _name(column)
    if baseline is None or baseline not in facts.levels(column):
        return f"C({_name(column)})"
    return f"C({_name(column)}, contr.treatment({label(float(baseline))}))"


def fit_options(answers: Question, facts: Facts) -> dict[str, Any]:
    """Return the options for the answers of `with_defaults`, which `Request.keywords` completes."""
    _check_names(answers, facts)
    _check_complete(answers, facts)
    _check_volumes(answers, facts)
    options = {name: getattr(answers, name) for name in ("baseline", "control", *source.NAMES)}
    options |= {"formula": formula_of(answers, facts), "reference": list(answers.reference)}
    if answers.compare in facts.numeric:
        del options["baseline"]
    if answers.known_curve:
        options["priors"] = _curve_priors(answers, facts)
    options = {name: value for name, value in options.items() if value not in (None, "", [])}
    return options | {"random_seed": answers.random_seed}


def baselines(answers: Question, facts: Facts) -> list[str]:
    """Return the groups or samples that changes could be relative to."""
    if answers.kind != "formula":
        return facts.levels(answers.compare)
    named = [x for x in facts.values if x not in facts.numeric and x in (answers.formula or "")]
    return list(dict.fromkeys(level for name in named for level in facts.levels(name)))


def _check_names(answers: Question, facts: Facts) -> None:
    """Refuse an answer that a later change has made impossible, and do not drop it in silence."""
    columns = [
        getattr(answers, name) for name in ("compare", "factor", "time", "trend_by", *_GROUPING)
    ]
    for given, known, place in (
        (columns, list(facts.values), "a column of the sample sheet in which the samples differ"),
        ([answers.time], facts.times, "a column of numbers or dates"),
        (answers.reference, facts.targets, "a target"),
        ([answers.control], facts.controls, "a target that could be the internal control"),
        ([answers.baseline], baselines(answers, facts), "among the groups or samples compared"),
    ):
        if absent := [name for name in given if name and name not in known]:
            raise InputError(f"The question names {listing(absent)}, which is no longer {place}.")
    distinct = [answers.compare, answers.factor, answers.time, answers.trend_by]
    distinct = [name for name in (*distinct, answers.together, answers.crossed) if name]
    if len(set(distinct)) < len(distinct) or (answers.within or "") == answers.together:
        raise InputError(
            "The question uses one column in two ways. Choose another for one of them."
        )


def _check_complete(answers: Question, facts: Facts) -> None:
    single = answers.kind == "compare" and not answers.compare
    for lacking, message in (
        (answers.kind is None, "Choose a question."),
        (
            answers.compare and not answers.baseline,
            "Choose the group that the others are compared with.",
        ),
        (
            single and not answers.reference and not answers.baseline,
            "Choose groups to compare, a sample to compare with, or a reference gene.",
        ),
        (
            answers.kind == "trend" and not answers.time,
            "A trend needs a column of dates or numbers in the sample sheet.",
        ),
        (answers.kind == "formula" and not answers.formula, "Write a formula."),
        (answers.kind == "copy_number" and not answers.reference, "Choose the reference target."),
        (
            answers.reference and set(facts.targets) <= {*answers.reference, answers.control},
            "Every target is a reference or the control, so none is left to measure.",
        ),
        (answers.random_seed < 0, "The random seed must be a whole number of 0 or more."),
    ):
        if lacking:
            raise InputError(message)


def _check_volumes(answers: Question, facts: Facts) -> None:
    names = asked(answers, facts)
    for each in fields(answers):
        value = getattr(answers, each.name)
        if isinstance(value, float) and value <= 0:
            raise InputError(f"{each.name} must be above zero.")
    needed: list[str] = [name for name in ("sample_amount", "elution_volume") if name in names]
    reaction = [name for name in _REACTION if name in names]
    if facts.undiluted or any(getattr(answers, name) for name in reaction):
        needed += reaction
    if missing := [name for name in needed if getattr(answers, name) is None]:
        raise InputError(f"Give {listing(missing)}.")
    if (answers.digital_volume or 0) > (answers.reaction_volume or 0):
        raise InputError("digital_volume cannot be more than reaction_volume.")


def _curve_priors(answers: Question, facts: Facts) -> dict[str, Any]:
    targets = [name for name in facts.qpcr_targets if name != answers.control]
    if lacking := [x for x in targets if x not in answers.slopes or x not in answers.intercepts]:
        raise InputError(f"Give the slope and the intercept of {listing(lacking)}.")
    if rising := [name for name in targets if answers.slopes[name] >= 0]:
        raise InputError(f"The slope of {listing(rising)} must be negative, such as −3.32.")
    curves = {"slope": answers.slopes, "intercept": answers.intercepts}
    return {name: {target: values[target] for target in targets} for name, values in curves.items()}


def diluted_into_reactions(
    wells: pd.DataFrame, answers: Question, facts: Facts, notes: Notes
) -> pd.DataFrame:
    """Put into `dilution` the step from an extract to the digital PCR reaction that measures it."""
    extract: Any = answers.digital_volume
    if facts.kind != "joint" and (heading := facts.source_columns.get("template_volume")):
        extract = pd.to_numeric(wells[heading], errors="coerce")
    if extract is None or not answers.reaction_volume:
        return wells
    factor = answers.reaction_volume / pd.Series(extract, wells.index, float)
    rows = is_digital(wells) & factor.between(1, float("inf"), inclusive="left")
    folds = listing(f"{each:.4g}-fold" for each in factor[rows].unique())
    notes.add(
        "The dilution of each digital well includes that of the extract into the reaction of "
        f"{answers.reaction_volume:g} µL: {folds}."
    )
    return wells.assign(dilution=wells["dilution"].mask(rows, wells["dilution"] * factor))


def check_set_up(wells: pd.DataFrame, control: str | None) -> None:
    """Refuse what `require_quantities` does, with advice for someone who has the plate map."""
    try:
        require_quantities(wells, control)
    except InputError as error:
        lack = str(error).split(". ")[0]
        if "no quantity" not in lack:
            plates = wells["plate"][is_anonymous(wells).groupby(wells["plate"]).transform("all")]
            lack = f"No well of plate {listing(plates)} has a sample name" if len(plates) else lack
        spike = " If their target is an internal control, choose it as such." * (
            "internal control" in str(error)
        )
        raise InputError(
            f"{lack}. Say on the plate map what those wells hold, or add a layout.{spike}"
        ) from None
