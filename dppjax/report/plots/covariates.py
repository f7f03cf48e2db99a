"""Covariates as plots show them: a categorical one by its levels, and not by its coded columns."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from dppjax import style
from dppjax.data import View
from dppjax.data.column import Column as Values
from dppjax.data.table import Table
from dppjax.model.model import covariates_of
from dppjax.posterior.answers import Answers
from dppjax.posterior.arguments import Column, position

if TYPE_CHECKING:
    from matplotlib.axis import Axis

Rows = Float[np.ndarray, "row covariate"]


class Covariate(NamedTuple):
    name: str
    values: Float[np.ndarray, " n"]  # of the fitted rows; with levels, positions among them
    levels: tuple[str, ...] = ()

    @classmethod
    def chosen(cls, answers: Answers, covariate: Column | None) -> Covariate:
        """The variable to vary, so that all its terms move together. By default, the first that is used."""
        view = answers.given
        if isinstance(covariate, str) and covariate in view.x_coding.variables:
            return cls.named(view, covariate)
        first = min(sum(covariates_of(answers.run.model, view), ()), default=0)
        column = position(first if covariate is None else covariate, view.x_names, "covariate")
        return cls.named(view, view.x_coding.sources[column][0])

    @classmethod
    def named(cls, view: View, name: str) -> Covariate:
        own = view.source.covariates.columns[name]
        own = own.as_categories() if name in view.x_coding.levels_of else own
        return cls(name, own.values, tuple(map(str, own.levels or ())))

    @classmethod
    def at(cls, view: View, column: int) -> Covariate:
        """A coded column, or the categorical variable behind it. An interaction stands for itself."""
        name, *others = view.x_coding.sources[column]
        if others or name not in view.x_coding.levels_of:
            return cls(view.x_names[column], view.x[:, column])
        return cls.named(view, name)

    def rows(self, view: View, values: np.ndarray) -> Rows:
        """Coded rows with these values, and the other variables at their medians, which occur in the data."""
        given, columns = view.source.covariates.columns, {}
        for name in view.x_coding.variables:
            if name != self.name:
                chosen = np.full(len(values), np.quantile(given[name].values, 0.5, method="lower"))
            elif self.levels:
                chosen = given[name].values[[np.argmax(self.values == value) for value in values]]
            else:
                chosen = values
            columns[name] = Values(chosen, given[name].levels)
        return view.x_coding.apply(Table("x", columns, np.arange(len(values))))

    def setting(self, value: float) -> str:
        """Such as "dose = 2.5" and "year = 2010"."""
        return f"{self.name} = {self.levels[int(value)] if self.levels else format(value, '.4g')}"

    def mark(self, axis: Axis) -> None:
        if self.levels:
            axis.set_ticks(range(len(self.levels)), list(map(style.plain, self.levels)))


def describe(view: View, row: Float[np.ndarray, " covariate"], columns: np.ndarray) -> list[str]:
    """The settings of these columns. Coded values that fit no level are given as they are."""
    covariates, settings = [Covariate.at(view, j) for j in range(len(row))], []
    for j in columns:
        own = covariates[j]
        siblings = [column for column, other in enumerate(covariates) if other.name == own.name]
        is_alike = np.isclose(view.x[:, siblings], row[siblings]).all(axis=1)
        if own.levels and is_alike.any():
            settings.append(own.setting(own.values[is_alike.argmax()]))
        else:
            settings.append(f"{view.x_names[j]} = {row[j]:.4g}")
    return list(dict.fromkeys(settings))
