"""The interpreter of a formula's checked expressions."""

import ast
import inspect
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from dppjax.data.column import Column, Level, as_level
from dppjax.data.expression import CONTRASTS, ELEMENTWISE, OPERATORS, STATEFUL, Call, Literal, Node, Variable
from dppjax.data.names import listing, name_rows, quote
from dppjax.data.table import Table
from dppjax.errors import InputError

_MAX_BASIS = 50
_SPAN_CONSTANTS = ("cr", "cs", "cc")  # unless centred, these are collinear with the intercept


@dataclass(frozen=True)
class _Categories:
    """A categorical column, with the variable that it came from and the options of `C`."""

    column: Column
    subject: str
    contrasts: Any = None
    levels: tuple[Level, ...] | None = None


class Factor:
    """One expression of a formula. Its first evaluation fixes its means, knots and categories."""

    def __init__(self, text: str, node: Node, centres_splines: bool) -> None:
        self.text, self._centres_splines = text, centres_splines
        self.node = node
        self.levels: tuple[Level, ...] | None = None
        self.width = 0
        self._states: dict[Call, dict[str, Any]] = {}

    def evaluate(self, table: Table, *, numeric: bool) -> Any:
        """The factor's values in a form that formulaic codes. With `numeric`, categories are an error."""
        try:
            with np.errstate(all="ignore"):
                value = self._value(self.node, table)
                was_numeric = self.width > 0 and self.levels is None
                if self.levels is not None and isinstance(value, np.ndarray):
                    value = _Categories(Column(value), table.subject(self.text))
                if isinstance(value, _Categories) and not numeric and not was_numeric:
                    return self._categorical(value, table)
                return self._numeric(value, table)
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, ArithmeticError, RuntimeError) as error:
            raise InputError(f"formula: {quote(self.text)} cannot be computed: {error}") from None

    def _numeric(self, value: Any, table: Table) -> Any:
        if _is_basis(value):
            columns = list(value.values()) if isinstance(value, dict) else list(np.asarray(value).T)
        else:
            value = _numbers(value, table)
            columns = [value]
        if not columns or any(np.shape(column) != (len(table),) for column in columns):
            raise ValueError("it must give one value for each row.")
        self._check_finite(np.column_stack(columns), table)
        self.width = len(columns)
        return value

    def _categorical(self, value: _Categories, table: Table) -> Any:
        if self.levels is None:
            present = value.column.as_categories()
            present.check_categories(value.subject, table.labels)
            levels = value.levels or present.levels or ()
            if len(levels) < 2:
                raise InputError(
                    f"{value.subject} is constant: it is always {listing(levels)}. Leave it out."
                )
            if hidden := [level for level in levels if str(level).startswith("__")]:
                # formulaic would silently drop their columns.
                raise InputError(
                    f"{value.subject} has the category {listing(hidden)}. Remove its leading '__'."
                )
            self.levels, self.width = levels, len(levels)
        codes = value.column.recode(self.levels, value.subject, table.labels)
        series = pd.Series(np.array(self.levels, object)[codes], dtype=object)
        return TRANSFORMS["C"](series, value.contrasts, levels=list(self.levels))

    def _check_finite(self, values: np.ndarray, table: Table) -> None:
        if (bad := ~np.isfinite(values).reshape(len(table), -1).all(axis=1)).any():
            raise InputError(
                f"formula: {quote(self.text)} is NaN or infinite in {name_rows(table.labels[bad])}. Remove "
                "those rows, or use a transform that is defined there."
            )

    def _value(self, node: Node, table: Table) -> Any:
        if isinstance(node, Literal):
            return node.value
        if isinstance(node, Variable):
            column = table.columns[node.name]
            return column.values if column.levels is None else _Categories(column, table.subject(node.name))
        arguments = [self._value(argument, table) for argument in node.arguments]
        keywords = {name: self._value(value, table) for name, value in node.keywords.items()}
        function = node.function
        if function is list:
            return arguments
        if function is dict:
            return dict(zip(arguments[: len(arguments) // 2], arguments[len(arguments) // 2 :], strict=True))
        if isinstance(function, type):
            return _operate(function, arguments, table)
        if function in STATEFUL:
            return self._transform(node, arguments, keywords, table)
        if function in CONTRASTS:
            family, _, name = function.rpartition(".")
            return (getattr(TRANSFORMS[family], name) if family else TRANSFORMS[name])(*arguments, **keywords)
        if function == "C":
            return self._mark_categorical(table, *arguments, **keywords)
        # NumPy would take one more argument as the array to overwrite.
        arity = 1 if function == "I" else getattr(ELEMENTWISE[function], "nin", 3)
        if keywords or len(arguments) != arity:
            raise TypeError(f"{function} takes {arity} argument(s), without keywords.")
        if function == "I":
            return arguments[0]
        return ELEMENTWISE[function](*(_numbers(argument, table) for argument in arguments))

    def _transform(self, node: Call, arguments: list[Any], keywords: dict[str, Any], table: Table) -> Any:
        transform = TRANSFORMS[str(node.function)]
        values = _numbers(arguments[0], table)
        self._check_finite(values, table)
        options = inspect.signature(transform).bind(*arguments, **keywords).arguments
        sizes = [options.get("degree") or 0, options.get("df") or 0, np.size(options.get("knots", ()))]
        if max(sizes) > _MAX_BASIS:
            raise ValueError(f"the limit on degree, df and knots is {_MAX_BASIS}.")
        if self._centres_splines and node.function in _SPAN_CONSTANTS and "constraints" not in options:
            keywords = keywords | {"constraints": "center"}
        is_first = node not in self._states
        if is_first and node.function == "poly" and len(np.unique(values)) <= options.get("degree", 1):
            raise ValueError("the degree must be less than the number of distinct values.")
        return transform(values, *arguments[1:], **keywords, _state=self._states.setdefault(node, {}))

    def _mark_categorical(self, table: Table, data: Any, contrasts: Any = None, *, levels: Any = None) -> Any:
        if not isinstance(data, _Categories):
            values = _numbers(data, table)
            self._check_finite(values, table)
            data = _Categories(Column(values), f"formula: {quote(self.text)}")
        chosen = None if levels is None else tuple(as_level(level) for level in levels)
        return _Categories(replace(data.column, is_text=False), data.subject, contrasts, chosen)


def _is_basis(value: Any) -> bool:
    return hasattr(value, "__formulaic_metadata__") or (isinstance(value, np.ndarray) and value.ndim == 2)


def _numbers(value: Any, table: Table) -> np.ndarray:
    """Floats only, so that no operator can build a huge integer, string or list."""
    if isinstance(value, _Categories):
        return value.column.as_numbers(value.subject, table.labels)
    if _is_basis(value) or not isinstance(value, np.ndarray | np.number | int | float):
        raise TypeError("it needs a single column or a number where it has something else.")
    return np.asarray(value, dtype=np.float64)


def _operate(operator: type, operands: list[Any], table: Table) -> np.ndarray:
    if operator in (ast.Eq, ast.NotEq) and any(isinstance(item, _Categories | str) for item in operands):
        operands = [_labels(operand) for operand in operands]
    else:
        operands = [_numbers(operand, table) for operand in operands]
    result = np.asarray(OPERATORS[operator](*operands), dtype=np.float64)
    # A comparison would hide the NaN of something like log(-1).
    for operand in operands:
        if operand.dtype.kind == "f":
            result = np.where(np.isnan(operand), np.nan, result)
    return result


def _labels(value: Any) -> np.ndarray:
    """Each row's category as text, which is how categories are compared."""
    if isinstance(value, _Categories):
        value = value.column
    elif isinstance(value, np.ndarray):
        value = Column(value)
    else:
        return np.array(str(as_level(value)))
    column = value.as_categories()
    return np.array([str(level) for level in column.levels])[column.values.astype(int)]
