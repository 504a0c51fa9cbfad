"""Build the design matrix of a formula, safely even if the formula is untrusted.

Formulaic expands the terms, codes the levels and names the columns. Left to itself, it would pass
every function call to `eval`. So each factor is evaluated by `pcrbayes.design.expressions`, and
Formulaic only looks up the result.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from typing import Any, Self

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Factor, Term, Token

from pcrbayes.design.expressions import NotAllowed, names_in, value_of
from pcrbayes.errors import InputError

# These limits are far beyond any real study, and keep the work within seconds.
MOST_CHARACTERS, MOST_TERMS, MOST_FACTORS, MOST_COLUMNS = 2000, 256, 6, 5000
_MOST_PRODUCTS = 100_000  # terms formed during expansion, before duplicates are dropped

_COLOURS = re.compile(r"\x1b\[[\d;]*m")  # the ANSI colour codes in Formulaic's error messages
_ALLOWED = (
    "A formula is never run as Python. It can hold columns, numbers, arithmetic, comparisons, and "
    "functions such as C, I, Q, np.log, np.sqrt, center, scale, poly and bs. Put anything else in "
    "a column of its own, and fit with that."
)


@dataclass(frozen=True, eq=False)
class Terms:
    """A right-hand side with its `matrix`, and what it learnt from the data that gave that.

    `covariates` has, for each column of the matrix, the names of the covariates that it uses.
    """

    formula: str
    matrix: pd.DataFrame
    covariates: dict[str, set[str]]
    state: dict

    @classmethod
    def of(cls, formula: str, column: Callable[[str], pd.Series], rows: int) -> Self:
        state: dict = {}
        matrix = model_matrix(formula, column, rows, state)
        return cls(formula, matrix, matrix.attrs.pop("covariates"), state)

    def extended(self, column: Callable[[str], pd.Series], added: int) -> pd.DataFrame:
        """Return the rows for new data. `column` gives the first data with `added` rows after."""
        matrix = model_matrix(self.formula, column, len(self.matrix) + added, self.state)
        matrix.attrs.clear()
        if matrix.shape[1] != self.matrix.shape[1]:
            raise InputError(
                f"The terms {self.formula!r} have no level for one of these values. Use only "
                "levels that occur in the fitted samples."
            )
        return (
            matrix.iloc[len(self.matrix) :]
            .set_axis(self.matrix.columns, axis=1)
            .reset_index(drop=True)
        )


def covariates_of(formula: str) -> list[str]:
    """Return the names of the covariates in a right-hand side, without evaluating it."""
    with _explained(formula):
        return _covariates(_terms(formula))


def _covariates(terms: list[Term]) -> list[str]:
    names = []
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            names.append(factor.expr)
        elif factor.eval_method is not Factor.EvalMethod.LITERAL:
            names += names_in(factor.expr)
    return list(dict.fromkeys(names))


def model_matrix(
    formula: str, column: Callable[[str], pd.Series], rows: int, state: dict | None = None
) -> pd.DataFrame:
    """Return the matrix of a right-hand side. `column` gives a covariate by its name.

    Examples
    --------
    >>> doses = pd.DataFrame({"dose": [1, 4]})
    >>> model_matrix("np.log2(dose)", doses.__getitem__, 2)
       Intercept  np.log2(dose)
    0        1.0            0.0
    1        1.0            2.0
    """
    values: dict[str, Any] = {}
    widths = {}
    with _explained(formula):
        terms = _terms(formula)
    for factor in dict.fromkeys(factor for term in terms for factor in term.factors):
        if factor.eval_method is not Factor.EvalMethod.LITERAL:
            with _explained(formula, f"in {factor.expr}, "):
                is_column = factor.eval_method is Factor.EvalMethod.LOOKUP
                value = column(factor.expr) if is_column else value_of(factor.expr, column, state)
                if value is None or np.isscalar(value):
                    raise ValueError("there is no column")
                values[factor.expr] = value
                widths[factor] = _encode([Term([factor])], values, rows).shape[1]
    with _explained(formula):
        if sum(prod(widths.get(f, 1) for f in term.factors) for term in terms) > MOST_COLUMNS:
            raise ValueError(f"it makes more than {MOST_COLUMNS} columns")
        encoded = _encode(terms, values, rows)
    matrix, used = pd.DataFrame(encoded).astype(float), dict[str, set[str]]()
    for term, (_, _, columns) in zip(terms, encoded.model_spec.structure, strict=True):
        used |= {column: set(_covariates([term])) for column in columns}
    matrix.attrs["covariates"] = used
    return matrix


@contextmanager
def _explained(formula: str, context: str = "") -> Iterator[None]:
    """Turn any error in a formula into an `InputError` that names it."""
    try:
        with np.errstate(all="ignore"):
            yield
        return
    except InputError:
        raise
    except NotAllowed as error:
        cause = f"{error} is not allowed. {_ALLOWED}"
    except (RecursionError, MemoryError):
        cause = "it is nested too deeply."
    except Exception as error:  # Formulaic can raise any type of error for a bad formula.
        message = " ".join(_COLOURS.sub("", str(error)).split()).rstrip(".")
        cause = f"{context}{message or 'it is incomplete'}."
    raise InputError(f"The formula {formula!r} cannot be used: {cause}")


def _terms(formula: str) -> list[Term]:
    """Parse a formula into its terms, and enforce the limits on its size."""
    if len(formula) > MOST_CHARACTERS:
        raise InputError(
            f"The formula {formula[:40]!r}… has more than {MOST_CHARACTERS} characters. Shorten it."
        )
    one_side = InputError(
        f"The formula {formula!r} must be one right-hand side, such as 'drug * time'. Leave out "
        "the response, which is always the log quantity."
    )
    # Formulaic's parser evaluates whatever precedes a tilde, even a quoted one, so reject it first.
    for token in list(tokenize(formula))[1:]:
        if token.token == "~" or (token.kind is Token.Kind.OPERATOR and "~" in token.token):
            raise one_side
    if _expansion(DefaultFormulaParser().get_ast(formula))[1] > _MOST_PRODUCTS:
        raise ValueError("it expands to too many terms")
    parsed = Formula(formula)
    if not isinstance(parsed, SimpleFormula):
        raise one_side
    if len(parsed) > MOST_TERMS:
        raise ValueError(f"it has more than {MOST_TERMS} terms")
    if any(term.degree > MOST_FACTORS for term in parsed):
        raise ValueError(f"it has an interaction of more than {MOST_FACTORS} covariates")
    return list(parsed)


def _expansion(node: Any) -> tuple[int, int]:
    """Return upper bounds on the terms that a syntax node gives, and on all formed to expand it."""
    if not isinstance(node, ASTNode):
        return 1, 0
    parts = list(node.args)
    bounds = [_expansion(part) for part in parts]
    sizes = [size for size, _ in bounds]
    match node.operator.symbol:
        case "**" | "^":
            power = parts[1].token if isinstance(parts[1], Token) else ""
            if not (power.isdecimal() and 1 <= int(power) <= MOST_FACTORS):
                raise ValueError(
                    f"a power of terms must be a whole number from 1 to {MOST_FACTORS}. "
                    "For a power of a covariate, write I(dose**2)"
                )
            size = sizes[0] ** int(power)
        case "*":
            size = sum(sizes) + prod(sizes)
        case ":":
            size = prod(sizes)
        case _:
            size = sum(sizes)
    size = min(size, _MOST_PRODUCTS + 1)
    return size, size + sum(work for _, work in bounds)


def _encode(terms: list[Term], values: dict[str, Any], rows: int) -> Any:
    """Return the matrix of these terms, with each factor only looked up in `values`."""

    def looked_up(factor: Factor) -> Factor:
        literal = factor.eval_method is Factor.EvalMethod.LITERAL
        return factor if literal else Factor(factor.expr, eval_method="lookup")

    lookup_only = SimpleFormula([Term(map(looked_up, term.factors)) for term in terms])
    return lookup_only.get_model_matrix(
        pd.DataFrame(index=range(rows)), context=values, na_action="ignore"
    )
