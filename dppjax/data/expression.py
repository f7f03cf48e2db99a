"""The Python inside a formula, such as `log(gross)`, checked against an allow-list.

Nothing here or in formulaic ever passes a formula's text to `eval`: `evaluate.py` interprets the checked
tree, so a formula from a saved file can do no more than call the functions listed below.
"""

import ast
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dppjax.data.names import find_name, quote
from dppjax.errors import InputError

# Each acts on a row alone, so new rows are coded as the fitted ones were; `np.mean` would not be.
ELEMENTWISE: dict[str, Any] = {
    name: getattr(np, name)
    for name in (
        "log", "log2", "log10", "log1p", "exp", "exp2", "expm1", "sqrt", "cbrt", "square", "power", "abs",
        "sign", "floor", "ceil", "sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh",
        "arcsinh", "arctanh", "radians", "minimum", "maximum", "clip", "where",
    )
}  # fmt: skip
STATEFUL = ("center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")
CONTRASTS = (
    "contr.treatment", "contr.SAS", "contr.sum", "contr.helmert", "contr.diff", "contr.poly", "contr.custom",
    "Treatment", "Sum", "Helmert", "Diff", "Poly",
)  # fmt: skip
CONSTANTS = {"np.pi": np.pi, "np.e": np.e}
OPERATORS: dict[type, Any] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power,
    ast.Mod: np.mod, ast.FloorDiv: np.floor_divide, ast.BitAnd: np.logical_and, ast.BitOr: np.logical_or,
    ast.USub: np.negative, ast.UAdd: np.positive, ast.Invert: np.logical_not,
    ast.Eq: np.equal, ast.NotEq: np.not_equal, ast.Lt: np.less, ast.LtE: np.less_equal,
    ast.Gt: np.greater, ast.GtE: np.greater_equal,
}  # fmt: skip
_FUNCTIONS = {"I", "C", *ELEMENTWISE, *(f"np.{name}" for name in ELEMENTWISE), *STATEFUL, *CONTRASTS}
_STRING_OR_BACKTICKS = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`""")


@dataclass(frozen=True)
class Variable:
    name: str


@dataclass(frozen=True)
class Literal:
    value: Any


@dataclass(frozen=True, eq=False)
class Call:
    """A listed function by its name, an operator by its class, or `list` or `dict` for a display."""

    function: str | type
    arguments: tuple["Node", ...]
    keywords: dict[str, "Node"]


Node = Variable | Literal | Call


def parse_expression(code: str, columns: Sequence[str]) -> tuple[str, Node]:
    """The standard spelling of `code` and its tree, or an error if it goes beyond the allow-list."""
    quoted: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        alias = f"_quoted_{len(quoted)}_"
        quoted[alias] = match[1]
        return f" {alias} "

    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(_STRING_OR_BACKTICKS.sub(hide, code).strip(), mode="eval").body
        node = _convert(tree, quoted, columns)
        spelling = ast.unparse(tree)
    except InputError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"formula: {quote(code)} is not a valid expression. Put names with spaces or signs in backticks."
        ) from None
    return re.sub(r"_quoted_\d+_", lambda match: f"`{quoted.get(match[0], match[0])}`", spelling), node


def variables_of(node: Node) -> list[str]:
    """The columns that an expression reads, in order."""
    if isinstance(node, Call):
        return [name for child in (*node.arguments, *node.keywords.values()) for name in variables_of(child)]
    return [node.name] if isinstance(node, Variable) else []


def _convert(tree: ast.expr, quoted: dict[str, str], columns: Sequence[str]) -> Node:
    def call(function: str | type, *arguments: ast.expr, **keywords: ast.expr) -> Call:
        return Call(
            function,
            tuple(_convert(argument, quoted, columns) for argument in arguments),
            {name: _convert(value, quoted, columns) for name, value in keywords.items()},
        )

    text = ast.unparse(tree)
    match tree:
        case ast.Constant(value=None | bool() | int() | float() | str() as value):
            return Literal(value)
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)):
            return Literal(-number)
        case ast.Name() | ast.Attribute() if text in CONTRASTS and text not in columns:
            return call(text)
        case ast.Attribute() if text in CONSTANTS:
            return Literal(CONSTANTS[text])
        case ast.Attribute() if text in columns:
            return Variable(text)
        case ast.Name(id=name):
            return Variable(find_name(quoted.get(name, name), columns, "The frame"))
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str() as name)], keywords=[]):
            return Variable(find_name(name, columns, "The frame"))
        case ast.Call(func=function, args=arguments, keywords=keywords) if (
            ast.unparse(function) in _FUNCTIONS
        ):
            named = {keyword.arg or "_": keyword.value for keyword in keywords}
            # Keywords with an underscore are how formulaic's transforms receive their state.
            if not any(name.startswith("_") or name == "function" for name in named):
                return call(ast.unparse(function).removeprefix("np."), *arguments, **named)
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in OPERATORS:
            return call(type(operator), left, right)
        case ast.UnaryOp(op=unary, operand=operand) if type(unary) in OPERATORS:
            return call(type(unary), operand)
        case ast.Compare(left=left, ops=[comparison], comparators=[right]) if type(comparison) in OPERATORS:
            return call(type(comparison), left, right)
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return call(list, *items)
        case ast.Dict(keys=keys, values=values) if all(keys):
            return call(dict, *(key for key in keys if key), *values)
    raise InputError(
        f"formula: {quote(text)} is not allowed. A formula may use columns, arithmetic, comparisons and the "
        f"functions I, C, Q, {', '.join(STATEFUL)}, {', '.join(ELEMENTWISE)}. Compute anything else as a "
        "column first."
    )
