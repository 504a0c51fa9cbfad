"""Evaluate the function calls and arithmetic in a formula, without running it as Python.

The text is parsed, and a small interpreter walks its syntax tree. A name can only be a column or an
entry of the allowlists below. No value can be larger than a column, a spline or polynomial basis of
limited size, or the text itself.
"""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from pcrbayes.design.covariates import days

MOST_DEGREES = 50
_EXACT_INTEGERS = 2.0**53

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_CONSTANTS = {"np.pi": np.pi, "np.e": np.e, "np.inf": np.inf}

_SUMMARIES = {"mean", "median", "std", "min", "max"}
_ELEMENTWISE = {"log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "cbrt", "abs"}
_ELEMENTWISE |= {"sign", "floor", "ceil", "sin", "cos", "tan", "tanh", "arcsin", "arcsinh"}
# The maximum number of arguments of each. NumPy would take a further one as an array to overwrite.
_NUMPY = dict.fromkeys(_ELEMENTWISE | _SUMMARIES, 1)
_NUMPY |= {"minimum": 2, "maximum": 2, "clip": 3, "where": 3}

# Each transform's positional arguments after the column, up to the last that sets the size of the
# result. Formulaic's exp10 is left out because it computes x¹⁰ and not 10ˣ.
_TRANSFORMS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(["C", "center", "scale", "standardize"], ()),
    **dict.fromkeys(["cc", "cr", "cs"], ("df",)),
    "poly": ("degree",),
    "bs": ("df", "knots", "degree"),
}
_CODINGS = {name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")}
_CODINGS |= {
    f"contr.{name}": getattr(TRANSFORMS["contr"], name)
    for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")
}
_TYPES = {"float", "float64", "int", "int64", "bool", "str", "category"}


class NotAllowed(ValueError):
    """Raised for Python syntax or a function that a formula may not contain."""


def value_of(text: str, column: Callable[[str], pd.Series], state: dict | None = None) -> Any:
    """Return the value of one factor of a formula, such as ``np.log(dose + 1)``.

    What is learnt from the data, such as a mean or a spline's knots, is kept in `state`. Given the
    same one again, the factor means the same for other data.

    Examples
    --------
    >>> value_of("np.log2(`dose mg` + 1)", {"dose mg": pd.Series([0, 7])}.__getitem__).tolist()
    [0.0, 3.0]
    """
    aliases: dict[str, str] = {}
    code = sanitize_variable_names(text, {}, aliases, template="_quoted_{}")
    interpreter = _Interpreter(
        lambda name: column(aliases.get(name, name)), {} if state is None else state
    )
    return interpreter.value(ast.parse(code, mode="eval").body)


def names_in(text: str) -> list[str]:
    """Return the columns that a factor names.

    Examples
    --------
    >>> names_in("C(np.log(`dose mg`) > Q('body mass').mean(), contr.sum)")
    ['dose mg', 'body mass']
    """
    aliases: dict[str, str] = {}

    def columns(node: ast.AST) -> list[str]:
        parts: list[Any]
        match node:
            case ast.Name() | ast.Attribute() if ast.unparse(node) in _CODINGS | _CONSTANTS:
                return []
            case ast.Name(name):
                return [aliases.get(name, name)]
            case ast.Call(ast.Name("Q"), [ast.Constant(str(heading))]):
                return [heading]
            case ast.Call(ast.Attribute(owner, "astype")):
                parts = [owner]
            case ast.Call(
                ast.Attribute(ast.Name("np" | "contr")) | ast.Name(), arguments, keywords
            ):
                parts = [*arguments, *keywords]
            case _:
                parts = list(ast.iter_child_nodes(node))
        return [name for part in parts for name in columns(part)]

    code = sanitize_variable_names(text, {}, aliases, template="_quoted_{}")
    return columns(ast.parse(code, mode="eval").body)


class _Interpreter:
    """Evaluates the allowed subset of Python expressions. `column` looks up a covariate by name."""

    def __init__(self, column: Callable[[str], pd.Series], state: dict) -> None:
        self.column, self.state = column, state

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(None | str() | int() | float() as constant):
                return constant
            case ast.Name(name):
                return self.column(name)
            case ast.Attribute() if ast.unparse(node) in _CONSTANTS:
                return _CONSTANTS[ast.unparse(node)]
            case ast.UnaryOp(op, operand) if type(op) in _ARITHMETIC | _LOGIC:
                return self.operation(type(op), [operand])
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC | _LOGIC:
                return self.operation(type(op), [left, right])
            case ast.Compare(left, [op], [right]) if type(op) in _COMPARISONS:
                return _COMPARISONS[type(op)](
                    self.column_or_scalar(left), self.column_or_scalar(right)
                )
            case ast.Call(function, arguments, keywords):
                named_arguments = {str(keyword.arg): keyword.value for keyword in keywords}
                # Keywords that start with "_" would reach the internal state of Formulaic's
                # transforms.
                if all(keyword.arg and not keyword.arg.startswith("_") for keyword in keywords):
                    return self.call(function, arguments, named_arguments)
        raise NotAllowed(ast.unparse(node))

    def column_or_scalar(self, node: ast.expr) -> Any:
        """Evaluate a node, and reject matrices, which could broadcast to any size."""
        value = self.value(node)
        column = isinstance(value, pd.Series | np.ndarray) and value.ndim <= 1
        if not (column or np.isscalar(value)):
            raise ValueError(f"{ast.unparse(node)} must be one column or one value")
        return value

    def numbers(self, node: ast.expr) -> Any:
        value = _with_days(self.column_or_scalar(node))
        if not (isinstance(value, int | float) or pd.api.types.is_numeric_dtype(value)):
            raise ValueError(f"{ast.unparse(node)} is not numeric")
        return value

    def option(self, node: ast.expr) -> Any:
        """Evaluate a function's option: a scalar, a contrast coding, or a list or dict of these."""
        match node:
            case ast.List(items) | ast.Tuple(items):
                return [self.option(item) for item in items]
            case ast.Dict(keys, items):
                pairs = zip(keys, items, strict=True)
                if None not in keys:
                    return {self.option(key): self.option(item) for key, item in pairs if key}
            case ast.Name() | ast.Attribute() if ast.unparse(node) in _CODINGS:
                return _CODINGS[ast.unparse(node)]
            case ast.Call(function, arguments, keywords) if ast.unparse(function) in _CODINGS:
                named_arguments = {
                    str(keyword.arg): self.option(keyword.value) for keyword in keywords
                }
                return _CODINGS[ast.unparse(function)](
                    *map(self.option, arguments), **named_arguments
                )
        value = self.value(node)
        if value is not None and not np.isscalar(value):
            raise ValueError(f"{ast.unparse(node)} must be one value")
        return value

    def operation(self, kind: type, nodes: list[ast.expr]) -> Any:
        values = [self.numbers(node) for node in nodes]
        if kind in _LOGIC:
            if any(np.asarray(value).dtype != bool for value in values):
                raise ValueError(
                    "&, | and ~ can only combine comparisons, each in parentheses, as in (dose > "
                    "1) & (day < 7)"
                )
            return _LOGIC[kind](*values)
        return _arithmetic(_ARITHMETIC[kind], values)

    def call(
        self, function: ast.expr, nodes: list[ast.expr], named_arguments: dict[str, ast.expr]
    ) -> Any:
        name = ast.unparse(function)
        if name in _TRANSFORMS and nodes:
            return self.transform(name, nodes, named_arguments)
        bare_name = name.removeprefix("np.")
        if bare_name in _NUMPY:
            if named_arguments or len(nodes) > _NUMPY[bare_name]:
                raise ValueError(f"{name} has too many arguments, or named ones")
            read = self.column_or_scalar if bare_name == "where" else self.numbers
            result = getattr(np, bare_name)(*map(read, nodes))
            if bare_name in _SUMMARIES:
                return self.state.setdefault((name, ast.dump(nodes[0])), result)
            # Formulaic treats strings as categorical only if they are in a Series.
            return pd.Series(result) if bare_name == "where" and np.ndim(result) == 1 else result
        match bare_name, function, nodes:
            case _ if named_arguments:
                pass
            case "I", _, [inner]:
                return _with_days(self.value(inner))
            case "Q", _, [ast.Constant(str(heading))]:
                return self.column(heading)
            case "power", _, [_, _]:
                return self.operation(ast.Pow, nodes)
            case "round", _, [inner, *rest] if len(rest) <= 1:
                digits = _checked_size("digits", self.option(rest[0])) if rest else 0
                return np.round(self.numbers(inner), digits)
            case "square", _, [base]:
                return self.operation(ast.Pow, [base, ast.Constant(2)])
            case _, ast.Attribute(owner, method), [] if method in _SUMMARIES:
                return self.state.setdefault(
                    ast.dump(function), getattr(self.numbers(owner), method)()
                )
            case _, ast.Attribute(owner, "isin"), [levels]:
                return pd.Series(self.column_or_scalar(owner)).isin(self.option(levels))
            case _, ast.Attribute(owner, "astype"), [ast.Constant(kind) | ast.Name(kind)]:
                if kind in _TYPES:
                    return pd.Series(self.column_or_scalar(owner)).astype(kind)
        raise NotAllowed(f"{name}(…)")

    def transform(
        self, name: str, nodes: list[ast.expr], named_arguments: dict[str, ast.expr]
    ) -> Any:
        column = self.column_or_scalar(nodes[0]) if name == "C" else self.numbers(nodes[0])
        arguments = [self.option(node) for node in nodes[1:]]
        keywords = {key: self.option(node) for key, node in named_arguments.items()}
        for key, size in [*zip(_TRANSFORMS[name], arguments, strict=False), *keywords.items()]:
            if key in ("df", "degree") and size is not None:
                _checked_size(key, size)
        if name == "C" and keywords.get("levels") is not None:
            # Formulaic would silently code the samples of an omitted level as the baseline.
            for level in pd.Series(column).unique().tolist():
                if level not in keywords["levels"]:
                    raise ValueError(f"its levels leave out {level!r}")
        if name != "C":
            call = name, *map(ast.dump, nodes), str(keywords)
            keywords["_state"] = self.state.setdefault(call, {})
        return TRANSFORMS[name](column, *arguments, **keywords)


def _with_days(value: Any) -> Any:
    """Turn a column of dates into days, and leave anything else as it is."""
    dates = days(value)
    return value if dates is None else dates


def _checked_size(name: str, size: int) -> int:
    if not abs(size) <= MOST_DEGREES:
        raise ValueError(f"its {name} can be at most {MOST_DEGREES}")
    return size


def _arithmetic(function: Callable[..., Any], values: list[Any]) -> Any:
    """Apply an operator. Integers stay integers, so that levels keep their names, unless huge.

    The result is first computed in floats. Otherwise Python would work out every digit of
    ``9**9**9``, and NumPy would overflow silently.
    """
    in_floats = function(*(np.multiply(value, 1.0) for value in values))
    inexact = function is operator.pow and np.any(values[1] < 0)
    return (
        in_floats
        if inexact or not np.all(np.abs(in_floats) < _EXACT_INTEGERS)
        else function(*values)
    )
