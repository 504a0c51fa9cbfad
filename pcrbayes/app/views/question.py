"""The question's controls, in a lab's words, and what the answers amount to."""

from typing import Any

from pcrbayes.app.views.fields import Field, choice, field
from pcrbayes.io.notes import listing
from pcrbayes.project.question import Facts, asked, baselines, formula_of
from pcrbayes.project.state import Question
from pcrbayes.project.study import Study

KINDS = {
    "amount": "How much is there?",
    "compare": "How do groups differ?",
    "trend": "How does it change over time?",
    "copy_number": "What is the copy number?",
    "formula": "I have a formula",
}
_SHAPES = {"smooth": "a smooth curve", "line": "a steady rise or fall"}
_EXAMPLES = {"sample_unit": "L", "recovery": "1", "formula": "drug * time + (1 | mouse)"}
# The controls are shown in these rows, and in this order.
_ROWS = (
    ("kind",),
    ("formula", "compare", "baseline", "factor", "time", "shape", "trend_by"),
    ("together", "within", "crossed", "own_slopes"),
    ("reference", "control"),
    ("calibration", "known_curve"),
    ("slopes",),
    ("per_source",),
    (
        *("sample_amount", "sample_unit", "elution_volume", "template_volume"),
        *("digital_volume", "reaction_volume", "recovery"),
    ),
    ("random_seed",),
)
# The reference is what a copy number needs most, so it comes before the calibrator.
_COPY_NUMBER_ROWS = (("kind",), ("reference", "baseline"), ("control",), *_ROWS[4:])


def question_form(study: Study) -> dict[str, Any] | None:
    if (facts := study.facts) is None:
        return None
    answers, names = study.answers, asked(study.answers, facts)
    fits = [name for name, opening in study.openings.items() if opening.kind == "fit"]
    rows = [
        {
            "fields": [one for x in row if x in names for one in _fields(x, answers, facts, fits)],
            "hint": _hint(row[0], names, answers, facts),
        }
        for row in (_COPY_NUMBER_ROWS if answers.kind == "copy_number" else _ROWS)
        if set(row) & set(names)
    ]
    return {"rows": rows, "formula": formula_of(answers, facts)}


def _fields(name: str, answers: Question, facts: Facts, fits: list[str]) -> list[Field]:
    value, columns = getattr(answers, name), list(facts.values)
    others = [x for x in columns if x not in (answers.compare, answers.time, answers.together)]
    ungrouped = [x for x in columns if x not in (answers.compare, answers.time)]
    against = {"copy_number": "Calibrator sample", "formula": "Baseline group"}
    selects: dict[str, tuple[str | None, Any, str | None]] = {
        "compare": ("Compare", columns, "single samples"),
        "baseline": (
            against.get(str(answers.kind), "Against"),
            baselines(answers, facts),
            "choose…" if answers.compare else "none",
        ),
        "factor": ("A second factor", others, "none"),
        "time": ("Time is in", facts.times, None if facts.times else "no column yet"),
        "shape": ("The trend is", _SHAPES, None),
        "trend_by": ("A trend for each", ungrouped, "one for all samples"),
        "together": ("Samples belong together by", ungrouped, "nothing: all are independent"),
        "within": (
            f"Each {answers.together} lies within",
            _outer(answers, columns),
            "nothing else",
        ),
        "crossed": ("They also share", others, "nothing else"),
        "control": (None, facts.controls, "none"),
        "calibration": ("Standard curve", {x: f"from {x}" for x in fits}, "no saved fit"),
    }
    checks = {
        "own_slopes": f"Each {answers.together} may have a slope of its own",
        "known_curve": "I know the curve's slope and intercept",
        "per_source": "Give amounts per litre or gram sampled",
    }
    if name == "kind":
        return [choice("radio", name, value, "Your question", KINDS)]
    if name == "reference" and answers.kind == "copy_number":
        chosen = next(iter(value), None)
        return [choice("select", name, chosen, "Reference target", facts.targets, "choose…")]
    if name == "reference":
        return [choice("checks", name, list(value), "Reference genes", facts.targets)]
    if name in selects:
        return [choice("select", name, value, *selects[name])]
    if name in checks:
        return [field("check", name, bool(value), checks[name])]
    if name == "slopes":
        return [
            field("text", x, getattr(answers, x).get(target), f"{text} of {target}", item=target)
            for target in facts.qpcr_targets
            if target != answers.control
            for x, text in (("slopes", "Slope"), ("intercepts", "Intercept"))
        ]
    text = "Formula" if name == "formula" else None
    return [field("text", name, value, text, example=_EXAMPLES.get(name, ""))]


def _outer(answers: Question, columns: list[str]) -> list[str]:
    return [name for name in columns if name not in (answers.together, answers.time)]


def _hint(row: str, names: list[str], answers: Question, facts: Facts) -> str:
    """Say what a row's answers mean for these samples, so that a wrong one can be noticed."""
    if row == "formula" and answers.kind == "compare" and not len(facts.values.columns):
        return "To compare groups, add a column such as group to the sample sheet."
    if row == "reference" and answers.kind == "copy_number":
        return (
            "The result is each target's ratio to the reference. Against a reference with two "
            "copies in a genome, the copy number is twice that ratio. In qPCR without standards, "
            "choose a calibrator sample, and multiply by its copy number instead."
        )
    if row == "together":
        return _grouping(answers, facts)
    if row == "calibration" and not answers.calibration and not answers.known_curve:
        return (
            f"There are no standards for {listing(facts.lacking_standards(answers.control))}. "
            "Ratios need none, but absolute amounts will be rough. To use the curve "
            "of an earlier run, drop its fit.nc on the page."
        )
    if row == "slopes":
        return "Ct = intercept + slope × log₁₀ of the copies in a well, such as 38.2 and −3.4."
    if row == "sample_amount":
        return (
            "These hold for all samples. Where samples differ, add a column to the sample sheet."
            + " The two digital volumes multiply the dilution of each digital well, so leave them "
            "empty if that already includes this step." * ("reaction_volume" in names)
        )
    return ""


def _grouping(answers: Question, facts: Facts) -> str:
    unit, across = answers.together, answers.compare or answers.time
    if not unit:
        return "Samples from the same animal, site or culture are not independent. Say so here."
    if answers.within and answers.within == across:
        return f"A {unit} is a different one in each {across}, even where their names are the same."
    if facts.varies_within(across, unit):
        return (
            f"The same {unit} appears in more than one {across}, so the samples are paired. If "
            f"those are different ones that share a name, say that each {unit} lies within a "
            f"{across if answers.compare else 'group'}."
        )
    return f"Each {unit} has only one {across}, so each {unit} counts as one independent replicate."
