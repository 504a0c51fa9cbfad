"""The terms of a formula, in words."""

import re
from typing import TYPE_CHECKING, NamedTuple

from pcrbayes.io.words import label
from pcrbayes.report.text import joined

if TYPE_CHECKING:
    from pcrbayes.design.regression import Regression

# What a level is compared with, under each of formulaic's codings other than treatment.
_AGAINST = {"S": "the mean of all levels", "H": "the earlier levels", "D": "the level before"}
_TRENDS = {".L": "linear", ".Q": "quadratic", ".C": "cubic"}


class _Factor(NamedTuple):
    """One factor of a term. A `condition` selects a level, and compares nothing."""

    name: str
    words: str
    condition: bool = False


def term_labels(study: "Regression") -> dict[str, str]:
    """Return words for each column of the fixed effects, such as ``drug: yes vs no``."""
    terms, baselines = _terms(study), baseline_levels(study)
    factors = {
        term: [_factor(*each, baselines, study) for each in parts] for term, parts in terms.items()
    }
    labels = {"Intercept": "ratio at the baseline"}
    for term, parts in factors.items():
        compared = [part for part in parts if not part.condition] or parts
        names = {part.name for part in parts}
        # A term that is also in an interaction holds where the other factors are at their baseline.
        held = {
            other.name: None
            for wider in factors.values()
            if names < {each.name for each in wider}
            for other in wider
            if other.name not in names
        }
        conditions = [part.words for part in parts if part not in compared]
        conditions += [_at_baseline(name, baselines, study) for name in held]
        words = " × ".join(part.words for part in compared)
        words = f"interaction of {words}" if len(compared) > 1 else words
        labels[term] = f"{words}, where {joined(conditions)}" if conditions else words
    return labels


def _terms(study: "Regression") -> dict[str, list[tuple[str, str | None]]]:
    names = study.fixed.matrix.columns.drop("Intercept")
    return {term: _split(term, study.fixed.covariates[term], study) for term in names}


def _split(term: str, covariates: set[str], study: "Regression") -> list[tuple[str, str | None]]:
    """Return each factor's expression, and what is in the brackets after it."""
    # A level may itself hold colons and brackets, so the known levels are tried first.
    known = {str(x) for name in covariates for x in study.covariates[name].unique()}
    odd = sorted((x for x in known if re.search(r"[\[\]]", x)), key=len, reverse=True)
    level = "|".join([*(rf"(?:[TSHD]\.)?{re.escape(x)}" for x in odd), ".*?"])
    factors, start, depth = [], 0, 0
    position = 0
    while position <= len(term):
        char = term[position : position + 1]
        depth += (char in ("(", "{")) - (char in (")", "}"))
        coded = re.match(rf"\[({level})\](?::|$)", term[position:]) if depth <= 0 else None
        if coded or not char or (char == ":" and depth <= 0):
            if position > start:
                factors.append((term[start:position], coded[1] if coded else None))
            start = position = position + (coded.end() if coded else 1)
        else:
            position += 1
    return factors


def _name(expression: str, study: "Regression") -> str:
    """Return the column that an expression only names or codes, or else a tidier expression."""
    for name in map(str, study.covariates.columns):
        spelt = rf"(?:`?{re.escape(name)}`?|Q\(['\"]{re.escape(name)}['\"]\))"
        if re.fullmatch(rf"{spelt}|(?:C|I|center)\({spelt}(?:,.*)?\)", expression):
            return name
    return re.sub(r"^I\((.*)\)$", r"\1", expression).replace("np.", "").replace("`", "")


def baseline_levels(study: "Regression") -> dict[str, str]:
    """Return the one level that has no coefficient, for each factor with treatment coding."""
    coded: dict[str, set[str]] = {}
    for expression, level in (each for parts in _terms(study).values() for each in parts):
        if level is not None and level.startswith("T."):
            coded.setdefault(_name(expression, study), set()).add(level[2:])
    baselines = {}
    for name, levels in coded.items():
        values = study.covariates[name].unique() if name in study.covariates else [False, True]
        if len(rest := [label(x) for x in values if str(x) not in levels]) == 1:
            baselines[name] = rest[0]
    return baselines


def _factor(
    expression: str, level: str | None, baselines: dict[str, str], study: "Regression"
) -> _Factor:
    name = _name(expression, study)
    if level is None:
        is_date = name in study.covariates and study.covariates[name].dtype.kind not in "fiub"
        step = "day" if is_date else "unit"
        # A centred covariate is zero at its mean, and so is not the column itself.
        centred = expression.startswith("center(")
        return _Factor(f"centred {name}" if centred else name, f"each {step} of {name}")
    coding, dot, value = level.partition(".")
    if dot and coding in ("T", *_AGAINST):
        against = _AGAINST.get(coding) or baselines.get(name, "its baseline")
        return _Factor(name, f"{name}: {_level(name, value, study)} vs {against}")
    if level in _TRENDS:
        return _Factor(name, f"{_TRENDS[level]} trend over the levels of {name}")
    is_level = name in study.covariates and level in set(map(str, study.covariates[name]))
    # The columns of any other coding are numbered, and a number may happen to be a level.
    if is_level and not re.search(r"contr\.(?!treatment)|\[\[", expression):
        return _Factor(name, f"{name} is {_level(name, level, study)}", condition=True)
    return _Factor(name, f"coefficient {level} of {name}")


def _level(name: str, text: str, study: "Regression") -> str:
    values = study.covariates[name].unique() if name in study.covariates else ()
    return next((label(value) for value in values if str(value) == text), text)


def _at_baseline(name: str, baselines: dict[str, str], study: "Regression") -> str:
    if name in baselines:
        return f"{name} is {baselines[name]}"
    return f"{name} is averaged over its levels" if name in study.factors else f"{name} is 0"
