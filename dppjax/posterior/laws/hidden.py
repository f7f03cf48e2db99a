"""Components at rows that hide some true values: the density of what was seen, and draws of the rest.

It uses the sampler's own definitions. Arrays end in three axes, of which the second is the rows'.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dppjax.data.observed import Observed
from dppjax.errors import InputError
from dppjax.numerics import elliptical
from dppjax.numerics.blanks import Blanks
from dppjax.numerics.cholesky import dot
from dppjax.numerics.noisy import Blurred
from dppjax.posterior.laws import intervals, quadrature

Stack = Float[np.ndarray, "#a #row #b"]
Matrix = Float[np.ndarray, "d d #a #row #b"]


class Margins(NamedTuple):
    """The marginal density of each row's exact cells, and the conditional law of its hidden ones."""

    squares: Stack
    size: Stack
    log_densities: Stack
    hidden: Blanks  # the law of the others' residuals


class AtRows(NamedTuple):
    observed: Observed
    residuals: Float[np.ndarray, "d a row b"]  # of what was recorded; for a blank, of 0
    roots: Matrix  # Lᵀ, where Σ = LLᵀ
    precisions: Matrix
    df: Stack | None

    def log_terms(self, log_factors: Stack, n_points: int) -> Stack:
        """Add each slot's log densities to `log_factors`. Intervals are integrated with `n_points`."""
        if self.observed.errors is not None:
            return log_factors + self._blurred().log_density(self.residuals, np)
        found = log_factors + np.zeros(self.residuals.shape[1:])
        for rows, own, columns in self._alike():
            if own.observed.is_interval.any():
                found[:, rows] = intervals.log_terms(own.by_component(), columns, found[:, rows], n_points)
            else:
                found[:, rows] += own.margins(columns).log_densities
        return found

    def draw(self, generator: np.random.Generator) -> Float[np.ndarray, "d a row b"]:
        """The true values less the recorded ones."""
        if self.observed.errors is not None:
            error_roots = np.moveaxis(self.observed.error_roots, 0, 2)[:, :, None, :, None]
            true, errors = (
                dot(own, list(generator.normal(size=self.residuals.shape)))
                for own in (self.roots, error_roots)
            )
            return self._blurred().true_residuals(self.residuals, true, errors, np) - self.residuals
        # The extra last entry takes what is written to the padding column, -1.
        offsets = np.zeros((1 + len(self.residuals), *self.residuals.shape[1:]))
        for rows, own, columns in self._alike():
            margins = own.margins(columns)
            if own.observed.is_interval.any():
                drawn = quadrature.draw(own._boxes(margins, columns), generator)
            else:
                normals = generator.normal(size=(len(columns), *margins.squares.shape))
                if own.df is not None:
                    normals /= np.sqrt(
                        generator.gamma((own.df + margins.size) / 2, 2 / (own.df + margins.squares))
                    )
                drawn = np.reshape(margins.hidden.residuals(normals), normals.shape)
            offsets[columns, :, rows] = (drawn - _at(own.residuals, columns)).swapaxes(1, 2)
        return offsets[:-1]

    def margins(self, columns: Int[np.ndarray, "most row"]) -> Margins:
        has_density = _by_row(self.observed.has_density.T)
        seen = np.where(has_density, self.residuals, 0)
        pull = dot(self.precisions, list(seen))
        among_hidden = np.take_along_axis(_at(self.precisions, columns[:, None]), _by_row(columns)[None], 1)
        hidden = Blanks.of(among_hidden, _at(pull, columns), _by_row(columns >= 0), np)
        squares, size = np.maximum(dot(seen, list(pull)) - hidden.explained(), 0), has_density.sum(axis=0)
        log_height = -np.log(np.diagonal(self.roots)).sum(axis=-1) - hidden.factor.log_det(np)
        return Margins(squares, size, log_height + elliptical.log_kernel(squares, size, self.df, np), hidden)

    def by_component(self) -> intervals.Residuals:
        """The first and last axes of the stack must be the slots and the draws."""
        roots, precisions = (own[:, :, :, 0].transpose(2, 3, 0, 1) for own in (self.roots, self.precisions))
        df = None if self.df is None else self.df[0, 0]
        return intervals.Residuals(self.observed, self.residuals.transpose(1, 3, 0, 2), roots, precisions, df)

    def _alike(self) -> list[tuple[np.ndarray, "AtRows", Int[np.ndarray, "most row"]]]:
        """Sets of rows that need about as much work, with their hidden columns."""
        observed, found = self.observed, []
        widths = quadrature.width(observed.is_hidden.sum(axis=1), observed.y.shape[1])
        kinds = np.where(observed.is_interval.any(axis=1), widths, 0)
        for kind in np.unique(kinds):
            rows = np.flatnonzero(kinds == kind)
            arrays: Any = (
                own if own is None or own.shape[-2] == 1 else own[..., rows, :] for own in self[1:]
            )
            columns = (own := observed.take(rows)).hidden_columns()
            columns = np.pad(columns, [(0, max(kind - len(columns), 0)), (0, 0)], constant_values=-1)
            is_uniform = (columns == columns[:, :1]).all()  # then they share their factorisations
            found.append((rows, AtRows(own, *arrays), columns[:, :1] if is_uniform else columns))
        return found

    def _boxes(self, margins: Margins, columns: Int[np.ndarray, "most row"]) -> quadrature.Boxes:
        low, high = (_at(self.residuals, columns) + _by_row(end) for end in self.observed.ends_at(columns))
        weight_law = quadrature.weight_law(self.df, margins.size, margins.squares)
        return quadrature.Boxes.of(margins.hidden, low, high, weight_law)

    def _blurred(self) -> Blurred:
        if self.df is not None:
            raise InputError(
                "The fit has family=StudentT, which cannot be combined with errors. Leave them out."
            )
        errors: Any = self.observed.errors
        covariances = dot(self.roots[:, :, None], list(self.roots[:, None]))
        return Blurred.of(
            covariances, _by_row(np.moveaxis(errors, 0, 2)), _by_row(~np.isnan(self.observed.y.T)), np
        )


def _by_row(values: np.ndarray) -> np.ndarray:
    return values[..., None, :, None]


def _at(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Each row's own entries of the first axis."""
    return np.take_along_axis(values, _by_row(columns), 0)
