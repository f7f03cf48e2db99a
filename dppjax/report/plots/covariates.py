"""Covariates as plots show them: a categorical one by its levels, and not by its coded columns."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from dppjax.data import Data
from dppjax.data.column import Column as Values
from dppjax.data.table import Table
from dppjax.posterior.answers import Answers
from dppjax.posterior.arguments import Column, position
from dppjax.report.plots import style

if TYPE_CHECKING:
    from matplotlib.axis import Axis

Rows = Float[np.ndarray, "row covariate"]


class Covariate(NamedTuple):
    name: str
    values: Float[np.ndarray, " n"]  # of the fitted rows; with levels, positions among them
    column: int
    levels: tuple[str, ...] = ()

    @classmethod
    def chosen(cls, answers: Answers, covariate: Column | None) -> Covariate:
        """By default, the first that the model uses."""
        data = answers.data
        if isinstance(covariate, str) and covariate in data._x_coding.levels_of:
            return cls.at(data, data.columns(covariate)[0])
        first = min(sum(answers.run.model._covariates(data), ()), default=0)
        return cls.at(data, position(first if covariate is None else covariate, data.x_names, "covariate"))

    @classmethod
    def at(cls, data: Data, column: int) -> Covariate:
        """The one behind a coded column. An interaction stands for itself."""
        coding, table = data._x_coding, data._source.covariates
        name, *others = (name for name in coding.variables if column in coding.groups[name])
        if others or name not in coding.levels_of:
            return cls(data.x_names[column], data.x[:, column], column)
        own = table.columns[name].as_categories()
        return cls(name, own.values, column, tuple(map(str, own.levels or ())))

    def rows(self, data: Data, values: np.ndarray) -> Rows:
        """Coded rows with these values, and the rest at their medians, which occur in the data."""
        if not self.levels:
            rows = np.tile(np.quantile(data.x, 0.5, axis=0, method="lower"), (len(values), 1))
            rows[:, self.column] = values
            return rows
        given, columns = data._source.covariates.columns, {}
        for name in data._x_coding.variables:
            if name == self.name:
                chosen = given[name].values[[np.argmax(self.values == value) for value in values]]
            else:
                chosen = np.full(len(values), np.quantile(given[name].values, 0.5, method="lower"))
            columns[name] = Values(chosen, given[name].levels)
        return data._x_coding.apply(Table("x", columns, np.arange(len(values))))

    def mark(self, axis: Axis) -> None:
        if self.levels:
            axis.set_ticks(range(len(self.levels)), list(map(style.plain, self.levels)))


def describe(data: Data, row: Float[np.ndarray, " covariate"], columns: np.ndarray) -> list[str]:
    """Such as "dose = 2.5" and "year = 2010". Coded values that fit no level are given as they are."""
    covariates, settings = [Covariate.at(data, j) for j in range(len(row))], []
    for j in columns:
        own = covariates[j]
        siblings = [other.column for other in covariates if other.name == own.name]
        is_alike = np.isclose(data.x[:, siblings], row[siblings]).all(axis=1)
        if own.levels and is_alike.any():
            settings.append(f"{own.name} = {own.levels[int(own.values[is_alike.argmax()])]}")
        else:
            settings.append(f"{data.x_names[j]} = {row[j]:.4g}")
    return list(dict.fromkeys(settings))
