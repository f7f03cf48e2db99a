"""Some of a run's draws: their weights, and a law for each block of columns.

Arrays here have the slot axis first and the draw axis last, so that a sum over slots adds contiguous blocks.
A row of y may have blanks, and its intervals and errors may follow it, as in `data/observed.py`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from dppjax.data.observed import Observed, Seen
from dppjax.engine.run import Run
from dppjax.model.model import covariates_of, other_priors
from dppjax.model.ranks import RankTerms
from dppjax.numerics.host import one_blas_thread
from dppjax.numerics.sorting import sorted_rows
from dppjax.posterior.arrays import TILE_SIZE, blocks, log_sum, softmax
from dppjax.posterior.laws import angles, categories, counts  # noqa: F401, they register
from dppjax.posterior.laws.curves import Trajectories
from dppjax.posterior.laws.law import Covariates, Index, Law, Moments, Terms, build_law
from dppjax.posterior.laws.normal import Normal
from dppjax.posterior.laws.quadrature import FEW_POINTS, MANY_POINTS
from dppjax.posterior.laws.rescaled import in_user_units

Tile = tuple[slice, Int[np.ndarray, " chosen"], "Mixture"]

# An occupied slot's weight is below t / n with a chance of about t, so no slot that holds a row is dropped.
_NEGLIGIBLE_ROWS = 1e-10
_PIECE_DRAWS = 512
_INTERVAL_TILE_SIZE = 2**20  # few of a tile's terms are integrated, and each call to do so has a fixed cost


def local_terms(run: Run) -> RankTerms | None:
    return run.model.weights.terms(run.view) if run.model.weights else None


@dataclass(frozen=True)
class Mixture:
    """The slots of each draw are in order of falling weight, which undoes any label switching.

    Only `log_density` divides its work. Call the other densities on one of the `tiles` at a time.
    """

    log_weights: Float[np.ndarray, "slot draw"]
    weight_slopes: Float[np.ndarray, "slot weight_covariate draw"]
    laws: tuple[Law, ...]  # in the order of a view's cells
    centre: Float[np.ndarray, " covariate"]
    terms: RankTerms | None  # for local weights: the functions of x that `weight_slopes` multiply

    @classmethod
    def from_run(cls, run: Run, index: Int[np.ndarray, " draw"]) -> Self:
        """The draws at `index`, which counts through the first chain, then the second, and so on."""
        draws, view = run.draws, run.view
        chain, draw = np.divmod(index, draws.log_weights.shape[1])
        log_weights = draws.log_weights[chain, draw].T.astype(np.float64, order="C")
        log_weights -= log_sum(log_weights.copy())
        if not draws.weight_slopes.shape[-1]:
            log_weights[log_weights < np.log(_NEGLIGIBLE_ROWS / view.total)] = -np.inf
        slot = np.argsort(-log_weights, axis=0, kind="stable")[: np.isfinite(log_weights).sum(axis=0).max()]
        log_weights = np.take_along_axis(log_weights, slot, axis=0)
        slot = np.where(np.isfinite(log_weights), slot, slot[0])

        def gather(values: np.ndarray) -> np.ndarray:
            return np.moveaxis(values[chain, draw, slot], 1, -1).astype(np.float64, order="C")

        parameters = {name: gather(own) for name, own in draws.parameters.items()}
        if (df := draws.hyperparameters.get("df")) is not None:
            parameters["df"] = np.tile(df[chain, draw].astype(np.float64), (len(slot), 1))
        laws: list[Law] = [Normal.of(run.model, parameters, view)] if view.d else []
        centre, covariates = np.asarray(run.centre, np.float64), covariates_of(run.model, view)[0]
        if run.model.curves:
            laws = [Trajectories.of(run.model.curves, parameters["curves"], view, centre)]
        else:
            laws += [build_law(prior, parameters, view, covariates) for prior in other_priors(run.model)]
        return cls(log_weights, gather(draws.weight_slopes), tuple(laws), centre, local_terms(run))

    @property
    def n_slots(self) -> int:
        return self.log_weights.shape[0]

    @property
    def n_draws(self) -> int:
        return self.log_weights.shape[1]

    @property
    def d(self) -> int:
        """The number of the normal law's cells."""
        return self.laws[0].width if isinstance(self.laws[0], Normal) else 0

    @property
    def size(self) -> int:
        """How many numbers a temporary array holds for each row."""
        return self.log_weights.size * max(sum(law.n_temporaries for law in self.laws), 1)

    @property
    def columns(self) -> list[int]:
        return [j for law in self.laws for j in law.columns]

    @cached_property
    def spans(self) -> list[tuple[Law, slice]]:
        """Each law, with its cells."""
        ends = pairwise(accumulate((law.reach for law in self.laws), initial=0))
        return [(law, slice(*own)) for law, own in zip(self.laws, ends, strict=True)]

    def select(self, draws: Int[np.ndarray, " chosen"]) -> Self:
        """Some of the draws, without the slots that none of them uses."""
        n_slots = np.isfinite(self.log_weights[:, draws]).sum(axis=0).max()
        return self._mapped(lambda own: own[:n_slots].take(draws, axis=-1))

    def of_slots(self, slots: Int[np.ndarray, " chosen"]) -> Self:
        """Without the other components, whose weight these take up."""
        found = self._mapped(lambda own: own[slots])
        return replace(found, log_weights=found.log_weights - log_sum(found.log_weights.copy()))

    @classmethod
    def stacked(cls, parts: Sequence[Self]) -> Self:
        """Their draws, one after another."""
        slots, each = np.arange(max(own.n_slots for own in parts)), [own.to_arrays() for own in parts]
        arrays = {
            name: np.concatenate([own[name].take(slots, 0, mode="clip") for own in each], axis=-1)
            for name in each[0]
        }
        n_slots = np.concatenate([np.full(own.n_draws, own.n_slots) for own in parts])
        arrays["log_weights"][slots[:, None] >= n_slots] = -np.inf
        return parts[0].with_arrays(arrays)

    def to_arrays(self) -> dict[str, np.ndarray]:
        own = {
            f"{i} {name}": values
            for i, law in enumerate(self.laws)
            for name, values in law.parameters.items()
        }
        return own | {"log_weights": self.log_weights, "weight_slopes": self.weight_slopes}

    def with_arrays(self, arrays: dict[str, np.ndarray]) -> Self:
        laws = tuple(
            replace(law, parameters={name: arrays[f"{i} {name}"] for name in law.parameters})
            for i, law in enumerate(self.laws)
        )
        return replace(
            self, log_weights=arrays["log_weights"], weight_slopes=arrays["weight_slopes"], laws=laws
        )

    def marginal(self, columns: list[int]) -> Self:
        """Of some of the user's cells, in the user's units, which it takes in the order of its laws."""
        places = ((law, [law.columns.index(j) for j in columns if j in law.columns]) for law in self.laws)
        laws = (margin for law, own in places if own for margin in law.margins(own))
        return replace(self, laws=tuple(map(in_user_units, laws)))

    def logits_at(self, x: Covariates) -> Terms:
        """The log weights, up to a constant for each row and draw."""
        if not self.weight_slopes.shape[1]:
            return self.log_weights[:, None].copy()
        logits = (self.terms.at(x, self.centre) if self.terms else x - self.centre) @ self.weight_slopes
        logits += self.log_weights[:, None]
        return logits

    def log_weights_at(self, x: Covariates) -> Terms:
        logits = self.logits_at(x)
        if self.weight_slopes.shape[1]:
            logits -= log_sum(logits.copy())
        return logits

    def weights_at(self, x: Covariates) -> Terms:
        return softmax(self.logits_at(x))

    @cached_property
    def moments(self) -> Moments:
        """Of the numeric cells, on the scales on which they are linear."""
        each = [law.moments for law in self.laws if law.is_numeric]
        each = each or [Moments(*(own[:, :0] for own in self.laws[0].moments))]
        p = max(own.slopes.shape[2] for own in each)
        each = [
            own._replace(slopes=np.pad(own[2], [(0, 0), (0, 0), (0, p - own[2].shape[2]), (0, 0)]))
            for own in each
        ]
        return Moments(*(np.concatenate(own, axis=1) for own in zip(*each, strict=True)))

    def means_at(self, x: Covariates) -> Float[np.ndarray, "slot numeric #row draw"]:
        means, _, slopes = self.moments
        return means[:, :, None] + (x - self.centre) @ slopes if slopes.shape[2] else means[:, :, None]

    def raw_moments(self, x: Covariates) -> Float[np.ndarray, "2 slot #row draw"]:
        """For the `marginal` of one column."""
        return self.laws[0].raw_moments(x - self.centre)[:, :, 0]

    def mean_and_sd(self, raw: Float[np.ndarray, "2 *stack"]) -> tuple[np.ndarray, np.ndarray]:
        mean, sd = self.laws[0].mean_and_sd(raw[..., None])
        return mean[..., 0], sd[..., 0]

    def observed(self, y: Seen) -> Observed:
        return Observed.of(y, self.d, self.spans[-1][1].stop - self.d)

    def by_law(self, y: Seen) -> list[tuple[Law, Observed]]:
        """What was seen of each law's cells. The rows may end after the normal law's."""
        return [
            (
                law,
                self.observed(y)
                if isinstance(law, Normal)
                else Observed.of(y[:, cells], y[:, cells].shape[1], 0),
            )
            for law, cells in self.spans
            if cells.start < y.shape[1]
        ]

    @cached_property
    def pieces(self) -> list[tuple[Int[np.ndarray, " chosen"], "Mixture"]]:
        """The draws in groups that use about as many slots, so that little work goes to unused ones."""
        order = np.argsort(np.isfinite(self.log_weights).sum(axis=0), kind="stable")
        return [
            (draws, self.select(draws)) for draws in np.array_split(order, -(-len(order) // _PIECE_DRAWS))
        ]

    def tiles(self, n_rows: int, size: int = TILE_SIZE) -> Iterator[Tile]:
        """Divide rows × draws into small tiles. Each has its rows, its draws, and those draws' mixtures."""
        for draws, piece in self.pieces:
            for rows in blocks(n_rows, piece.size, size):
                yield rows, draws, piece

    def tiles_of(self, y: Seen) -> Iterator[Tile]:
        """The same, for the densities of these rows."""
        return self.tiles(len(y), self.tile_size(y))

    def tile_size(self, y: Seen) -> int:
        return _INTERVAL_TILE_SIZE if self.observed(y).is_interval.any() else TILE_SIZE

    @one_blas_thread()
    def log_density(self, y: Seen, x: Covariates) -> Float[np.ndarray, "row draw"]:
        """log f(y | x) under each draw, with the label summed out."""
        # Rows that have the same blanks share their factorisations, if they share a tile.
        result, is_blank = np.empty((len(y), self.n_draws)), np.isnan(y)
        order = sorted_rows(is_blank[:, is_blank.any(axis=0)])
        for places, draws, piece in self.tiles_of(y):
            rows = order[places]
            terms = piece.log_joint(y[rows], x if len(x) == 1 else x[rows], MANY_POINTS)
            result[rows[:, None], draws] = log_sum(terms)
        return result

    def log_joint(self, y: Seen, x: Covariates, n_points: int = FEW_POINTS) -> Terms:
        """log w_k(x) + log f_k(y | x)."""
        return self._add_log_densities(self.log_weights_at(x), y, x, n_points)

    def memberships(self, y: Seen, x: Covariates) -> Terms:
        """The probability of each slot for each row. Given a draw, the rows' labels are independent."""
        return softmax(self._add_log_densities(self.logits_at(x), y, x, FEW_POINTS))

    def draw(
        self, slots: Index, draws: Index, x: Any, generators: Sequence[np.random.Generator]
    ) -> np.ndarray:
        """Cells from a stack of components. Each law has a stream, so that it changes no other's draws."""
        pairs = zip(self.laws, generators, strict=True)
        return np.concatenate([law.draw(slots, draws, x - self.centre, own) for law, own in pairs], axis=-1)

    def completed(
        self, y: Seen, x: Covariates, slots: Index, draws: Index, generator: np.random.Generator
    ) -> Float[np.ndarray, "copy row cell"]:
        """Copies of the rows, with each hidden value drawn from the component at that slot and draw."""
        found = []
        for law, observed in self.by_law(y):
            found.append(cells := np.tile(observed.y, (len(slots), 1, 1)))
            if (rows := np.flatnonzero(observed.is_hidden.any(axis=1))).size:
                own = observed.take(rows), x[rows] - self.centre, slots[:, rows], draws[:, rows]
                cells[:, rows] = law.draw_hidden(*own, generator)
        return np.concatenate(found, axis=-1)

    def _add_log_densities(self, log_terms: Terms, y: Seen, x: Covariates, n_points: int) -> Terms:
        """The normal law goes last, since it integrates only the terms that then matter."""
        for law, observed in reversed(self.by_law(y)):
            log_terms = law.log_terms(observed, x - self.centre, log_terms, n_points)
        return log_terms

    def _mapped(self, function: Any) -> Self:
        weights = {name: function(getattr(self, name)) for name in ("log_weights", "weight_slopes")}
        return replace(self, **weights, laws=tuple(law.map(function) for law in self.laws))
