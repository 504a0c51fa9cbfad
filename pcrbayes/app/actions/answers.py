"""Changes to the question, to the settings and to the project's name."""

from dataclasses import replace
from typing import Any, get_args, get_type_hints

from pcrbayes.app.actions.change import Change, number
from pcrbayes.app.wording import LABELS
from pcrbayes.errors import InputError
from pcrbayes.io.words import label
from pcrbayes.project.records import decode
from pcrbayes.project.state import Question, Settings
from pcrbayes.project.study import Study

# An answer that names one of these groups or columns means nothing once the other has changed.
_FOLLOWERS: dict[str, dict[str, Any]] = {
    "kind": {"baseline": None},
    "compare": {"baseline": None},
    "together": {"within": None, "crossed": None},
    "calibration": {"known_curve": False},
    "known_curve": {"calibration": None},
}


def typed_value(record: type, name: str, value: Any) -> Any:
    """Turn what a field on the page holds into the value of a record's field of that name."""
    if (kind := get_type_hints(record).get(name)) is None:
        raise ValueError(f"there is no field {name!r}")
    numeric = kind is int or get_args(kind)[:1] == (float,)
    if isinstance(value, str):
        value = value.strip()
        if numeric and (value or kind is int):
            value = number(value, f"“{LABELS[name]}”")
            if kind is int and value % 1:
                raise InputError(f"“{LABELS[name]}” must be a whole number.")
            value = int(value) if kind is int else value
        elif not value and name not in ("compare", "control"):  # where "" is itself an answer
            value = None
    return decode(kind, value, name)


def with_entry(values: dict[str, float], name: str, text: Any, what: str) -> dict[str, float]:
    """Set one number of a mapping, or with no text remove it."""
    others = {other: value for other, value in values.items() if other != name}
    return others | ({name: number(str(text), what)} if label(text) else {})


def answer(study: Study, name: str, value: Any, item: str = "") -> Change:
    """Set one answer. Those that have a number for each target take the target as `item`."""
    question = study.project.question
    if name in ("slopes", "intercepts"):
        value = with_entry(getattr(question, name), item, value, f"The {name[:-1]} of {item}")
    elif name == "reference" and isinstance(value, str):
        value = (value,) if value else ()
    else:
        value = typed_value(Question, name, value)
    question = replace(question, **_FOLLOWERS.get(name, {}) | {name: value})
    if question.kind == "copy_number" and len(question.reference) > 1:
        question = replace(question, reference=())
    return Change(replace(study.project, question=question))


def set_setting(study: Study, name: str, value: str) -> Change:
    given: Any = value
    if name == "sample_from":
        given = [part for part in map(label, value.split(",")) if part]
    settings = replace(study.project.settings, **{name: typed_value(Settings, name, given)})
    return Change(replace(study.project, settings=settings))


def rename(study: Study, value: str) -> Change:
    if not label(value):
        raise InputError("A project needs a name.")
    return Change(replace(study.project, name=label(value)[:200]))
