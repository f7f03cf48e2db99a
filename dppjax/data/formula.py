"""Formulas. formulaic expands the terms and codes them, but sees only placeholders for the factors."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token
from jaxtyping import Float

from dppjax.data.column import Column, Level
from dppjax.data.evaluate import Factor
from dppjax.data.expression import Call, Node, Variable, parse_expression, variables_of
from dppjax.data.kinds import KINDS, Kind
from dppjax.data.limits import MAX_COVARIATES, check_size
from dppjax.data.names import find_name, quote
from dppjax.data.table import Table, check_finite
from dppjax.errors import InputError

_MAX_LENGTH = 20_000
# Bounds on the work of expanding a formula, checked before the exact number of columns is known.
_MAX_EXPANSION = 20 * MAX_COVARIATES
_PLACEHOLDER = re.compile(r"dppjax_factor_\d+_")
_WITH_KIND = re.compile(rf"({'|'.join(KINDS)})\(\s*(`[^`]*`|\w+)\s*(?:,\s*(?:period\s*=)?([^,]*))?\)")
_SUBJECTS = re.compile(
    r"(?P<before>[~+])\s*\((?P<terms>(?:[^()|]|\([^()]*\))*)\|\s*(?P<name>`[^`]*`|[\w.]+)\s*\)"
)
_EXAMPLE = 'Write it as in "log(y) ~ x + C(group)", or "y ~ 1" for no covariates.'


class FormulaCoding:
    """One side of a formula. The first table that it is applied to fixes its columns."""

    is_named = True

    def __init__(self, skeleton: str, factors: dict[str, Factor], *, is_response: bool) -> None:
        parser = DefaultFormulaParser(include_intercept=not is_response)
        try:
            if _most_terms(parser.get_ast(skeleton)) > _MAX_EXPANSION:
                raise InputError(f"formula expands to over {_MAX_EXPANSION:,} terms. Use fewer interactions.")
            self._terms: Any = Formula(
                skeleton, _parser=parser, _ordering="none" if is_response else "degree"
            )
        except InputError:
            raise
        except (FormulaicError, ValueError, TypeError, SyntaxError, RecursionError, StopIteration) as error:
            raise _unreadable(error, factors) from None
        self._is_response = is_response
        used = {factor.expr for term in self._terms for factor in term.factors}
        self._factors = {key: factor for key, factor in factors.items() if key in used}
        self.variables = _variables(list(self._factors.values()))
        self.names: tuple[str, ...] = ()
        self.groups: dict[str, tuple[int, ...]] = {}
        self.sources: tuple[tuple[str, ...], ...] = ()

    @property
    def levels_of(self) -> dict[str, tuple[Level, ...]]:
        """Of the variables that are factors as they stand, or in C()."""
        found = {}
        for factor in self._factors.values():
            node = factor.node
            node = (
                node.arguments[0]
                if isinstance(node, Call) and node.function == "C" and node.arguments
                else node
            )
            if factor.levels and isinstance(node, Variable):
                found[node.name] = factor.levels
        return found

    @property
    def changes_numbers(self) -> bool:
        factors = self._factors.values()
        return (
            any(len(term.factors) > 1 for term in self._terms)
            or any(not isinstance(factor.node, Variable) for factor in factors if factor.levels is None)
            or any(type(level) in (int, float) for factor in factors for level in factor.levels or ())
        )

    @property
    def term_names(self) -> list[str]:
        found = (
            [self._factors[f.expr].text for f in term.factors if f.expr in self._factors]
            for term in self._terms
        )
        return [":".join(texts) for texts in found if texts]

    @property
    def plain_variables(self) -> list[str]:
        """Those that stand as they are, and in no function too."""
        factors = self._factors.values()
        changed = _variables([own for own in factors if not isinstance(own.node, Variable)])
        return [name for name in self.variables if name not in changed]

    def apply(self, table: Table) -> Float[np.ndarray, "m columns"]:
        values = self._evaluate(table)
        if not values:
            return np.empty((len(table), 0))
        if not self.names:
            self._name_columns(table)
        check_size("The formula's " + ("response" if self._is_response else "x"), len(table), len(self.names))
        matrix = np.asarray(self._materialize(values, len(table)), dtype=np.float64)
        matrix = matrix[:, matrix.shape[1] - len(self.names) :]
        columns = {name: Column(column) for name, column in zip(self.names, matrix.T, strict=True)}
        check_finite(Table("formula", columns, table.labels))
        return matrix

    def _evaluate(self, table: Table) -> dict[str, Any]:
        """A response is blank wherever one of its variables is."""
        values = {}
        for key, factor in self._factors.items():
            seen = np.asarray(~table.only(_variables([factor])).blanks().any(axis=0))
            if seen.all():
                values[key] = factor.evaluate(table, numeric=self._is_response)
                continue
            found = factor.evaluate(table.take(seen), numeric=True) if seen.any() else np.nan
            if np.ndim(found) > 1 or isinstance(found, dict):
                raise InputError(f"formula: {quote(factor.text)} has blanks, so it must be a single column.")
            values[key] = np.full(len(table), np.nan)
            values[key][seen] = found
        return values

    def _materialize(self, values: dict[str, Any], rows: int) -> Any:
        frame = pd.DataFrame(index=range(rows))
        try:
            with np.errstate(all="ignore"):
                return self._terms.get_model_matrix(frame, context=values, output="numpy", na_action="ignore")
        except (FormulaicError, ValueError, TypeError, LookupError, AttributeError) as error:
            raise InputError(f"formula cannot be coded: {_spell(str(error), self._factors)}") from None

    def _name_columns(self, table: Table) -> None:
        """Code a single row, which gives the columns before memory is spent on them."""
        terms = [
            [self._factors[f.expr] for f in term.factors if f.expr in self._factors] for term in self._terms
        ]
        most = sum(math.prod(factor.width for factor in factors) for factors in terms)
        if most > _MAX_EXPANSION:
            raise InputError(
                f"formula gives up to {most:,} columns, and the limit is {MAX_COVARIATES}. Use fewer "
                "interactions or categories."
            )
        values = self._evaluate(table.take(np.arange(1)))
        names: list[str] = []
        by_term, by_variable = {}, dict.fromkeys(self.variables, tuple[int, ...]())
        for factors, structure in zip(terms, self._materialize(values, 1).model_spec.structure, strict=True):
            # The intercept has no factors, and comes first.
            if factors:
                positions = tuple(range(len(names), len(names) + len(structure.columns)))
                names += [_spell(name, self._factors) for name in structure.columns]
                by_term[":".join(factor.text for factor in factors)] = positions
                self.sources += (_variables(factors),) * len(positions)
                for variable in _variables(factors):
                    by_variable[variable] += positions
        self.names, self.groups = tuple(names), by_variable | by_term


def parse_formula(
    formula: Any, columns: Sequence[str], centres_splines: bool = True, categorical: Sequence[str] = ()
) -> tuple[FormulaCoding, FormulaCoding, dict[str, Kind | None]]:
    """The codings of the numeric responses and of the covariates; and the left's variables, with kinds."""
    if not isinstance(formula, str):
        raise InputError(f"formula must be text, not {type(formula).__name__}. {_EXAMPLE}")
    if len(formula) > _MAX_LENGTH:
        raise InputError(f"formula has {len(formula):,} characters, and the limit is {_MAX_LENGTH:,}.")
    try:
        tokens = list(tokenize(formula))
    except FormulaicError as error:
        raise _unreadable(error, {}) from None
    tildes = [i for i, token in enumerate(tokens) if token.kind is Token.Kind.OPERATOR and "~" in token.token]
    if len(tildes) != 1 or tildes[0] == 0 or not tokens[tildes[0]].token.startswith("~"):
        raise InputError(f"formula needs a response, one '~' and the covariates. {_EXAMPLE}")
    (split,) = tildes
    left = tokens[:split]
    if any(token.kind not in (Token.Kind.NAME, Token.Kind.PYTHON) and token.token != "+" for token in left):
        raise InputError(
            "formula: join several responses with '+', and put arithmetic inside I(), as in I(a - b)."
        )
    kinds = {}
    for place, token in enumerate(left):
        if token.kind is Token.Kind.PYTHON and (match := _WITH_KIND.fullmatch(token.token)):
            name = find_name(match[2].strip("`"), columns, "The frame")
            kinds[name], left[place] = Kind.of((match[1], match[3])), Token(name, kind="name")
    skeleton, factors = _hide_factors(left, columns, (), centres_splines)
    written = dict.fromkeys(_variables(list(factors.values()))) | kinds
    for key, factor in factors.items():
        if isinstance(node := factor.node, Call) and node.function == "C":
            if node.keywords or [type(argument) for argument in node.arguments] != [Variable]:
                raise InputError(f"formula: on the left, C() takes just a column, not {quote(factor.text)}.")
        elif not (isinstance(node, Variable) and node.name in categorical):
            continue
        written |= dict.fromkeys(variables_of(node), Kind("categorical"))
        skeleton += f" - {key}"
    response = FormulaCoding(skeleton, factors, is_response=True)
    if both := [name for name in response.variables if written[name] == Kind("categorical")]:
        raise InputError(f"formula: {quote(both[0])} is both a numeric and a categorical response. Keep one.")
    # The tokenizer joins adjacent operators, as in "y ~ -1 + x".
    signs = tokens[split].token[1:]
    right = ([Token(signs, kind="operator")] if signs else []) + tokens[split + 1 :]
    if not right or not written:
        raise InputError(f"formula needs a response before '~' and covariates after it. {_EXAMPLE}")
    others = [name for name in columns if name not in written]
    return (
        response,
        FormulaCoding(*_hide_factors(right, columns, others, centres_splines), is_response=False),
        written,
    )


def without_subjects(formula: Any, columns: Sequence[str]) -> tuple[Any, str | None, str | None]:
    """Take a term such as (1 + t | id) out. Returns the rest, the subjects' column, and the random terms."""
    if not isinstance(formula, str) or not (found := list(_SUBJECTS.finditer(formula[:_MAX_LENGTH]))):
        return formula, None, None
    match, terms = found[0], found[0]["terms"].strip()
    if len(found) > 1 or (terms != "0" and re.search(r"^0\b|[+]\s*0\b|-\s*1\b", terms)):
        raise InputError(
            'formula: write the subjects once, with a random intercept, as in "y ~ t + (1 + t | id)"; or as '
            '"(0 | id)" for no random effects.'
        )
    rest = f"{formula[: match.start()]}{match['before']} 1 {formula[match.end() :]}"
    return rest, find_name(match["name"].strip("`"), columns, "The frame"), None if terms == "0" else terms


def _hide_factors(
    tokens: Sequence[Token], columns: Sequence[str], others: Sequence[str], centres_splines: bool
) -> tuple[str, dict[str, Factor]]:
    """One side with a placeholder for each name and expression, and with '.' spelled out as `others`."""
    keys: dict[str, str] = {}
    factors: dict[str, Factor] = {}

    def hide(text: str, node: Node) -> str:
        key = keys.setdefault(text, f"dppjax_factor_{len(keys)}_")
        factors.setdefault(key, Factor(text, node, centres_splines))
        return key

    parts = []
    for token in tokens:
        text = token.token
        if text == ".":
            parts.append(f"({' + '.join(hide(name, Variable(name)) for name in others) or '1'})")
        elif token.kind is Token.Kind.NAME:
            name = find_name(text, columns, "The frame")
            parts.append(hide(name, Variable(name)))
        elif token.kind is Token.Kind.PYTHON:
            parts.append(hide(*parse_expression(text, columns)))
        elif text == "in":
            parts.append("%in%")
        elif re.fullmatch(r"[0-9]{1,3}|[-+*/:^]+|[()]", text):
            parts.append(text)
        else:
            raise InputError(f"formula: {quote(text)} is not allowed between terms. {_EXAMPLE}")
    return " ".join(parts), factors


def _most_terms(node: Any) -> float:
    """An upper bound on the terms that formulaic would build on its way through this tree."""
    if not hasattr(node, "args"):
        return 1
    sizes = [min(_most_terms(argument), _MAX_EXPANSION + 1) for argument in node.args]
    if node.operator.symbol in ("**", "^"):
        power = getattr(node.args[1], "token", "")
        if not power.isdigit() or not 0 < int(power) <= 10:
            raise InputError(
                "formula: the power of a sum of terms must be 1 to 10. For arithmetic, write I(x**2)."
            )
        return sizes[0] ** int(power)
    products = math.prod(sizes) if node.operator.symbol in ("*", ":") else 0
    return products if node.operator.symbol == ":" else products + sum(sizes)


def _variables(factors: Sequence[Factor]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for factor in factors for name in variables_of(factor.node)))


def _spell(text: str, factors: dict[str, Factor]) -> str:
    return _PLACEHOLDER.sub(lambda match: factors[match[0]].text if match[0] in factors else match[0], text)


def _unreadable(error: Exception, factors: dict[str, Factor]) -> InputError:
    reason = _spell(str(error).partition("\n")[0], factors)
    return InputError(f"formula cannot be read: {reason} {_EXAMPLE} Put names with spaces in backticks.")
