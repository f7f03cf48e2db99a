"""Short fits of a table's subsamples, from which its groups are found. docs/sampler.md says why.

They depend on the table, the model and a key alone, and never on the chains that fit all the rows.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Int, UInt32

from dppjax.data import View
from dppjax.engine import draws
from dppjax.engine.batch import Batch
from dppjax.engine.capacity import capacity_for_rows, first_capacity
from dppjax.engine.clock import Bar, Clock
from dppjax.engine.clumps import find_clumps
from dppjax.engine.problem import Problem
from dppjax.engine.run import Draws, Run, Settings
from dppjax.engine.size import MOST_SHARED, bucket
from dppjax.model.copies import Copies, find_copies
from dppjax.model.model import Model, n_located
from dppjax.numerics import keys
from dppjax.numerics.sorting import spread
from dppjax.parts.units import sampled_units

BATCH = 16  # subsamples of one size, with a chain each
WARMUP, N_DRAWS, THIN = 240, 2, 20
CLUMP_ROWS = 8  # that a subsample should have of each clump
MOST_ROWS = 200_000  # of a long table, evenly spread, from which the subsamples come


class Subsamples:
    """`draws` has those made so far, by size. Each subsample is one of their chains."""

    def __init__(
        self,
        view: View,
        model: Model,
        dtype: str,
        key: UInt32[np.ndarray, " 2"],
        capacity: int | None,
        made: dict[int, Draws],
    ) -> None:
        self.view, self.model, self.draws = view, model, dict(made)
        self._dtype, self._key, self._capacity = dtype, key, capacity
        self.bar = Bar(False, Clock())

    @classmethod
    def of(cls, run: Run) -> "Subsamples":
        capacity = run.settings.capacity if run.settings.fixed_capacity else None
        return cls(run.view, run.model, run.settings.dtype, run.chain_keys[0], capacity, run.subsamples)

    @classmethod
    def ahead_of(cls, key: Any, problem: Problem, capacity: int | None) -> "Subsamples":
        """Those of the run that this key will make."""
        (first,) = keys.derive(key, keys.CHAINS, 0, 1)
        found = cls(problem.view, problem.model, problem.target.units.y.dtype.name, first, capacity, {})
        found.problem = problem
        return found

    def run(self, size: int, n_batches: int) -> Run:
        """The first batches of this size, as one run over the whole table. It cannot be continued."""
        while (done := len(self.draws[size].n_clusters) // BATCH if size in self.draws else 0) < n_batches:
            earlier = [self.draws[size]] if done else []
            self.draws[size] = draws.join([*earlier, *self._fitted(size, done)], axis=0)
        own = self.draws[size].map(lambda values: values[: n_batches * BATCH])
        settings = replace(self._settings(own.log_weights.shape[2]), n_chains=n_batches * BATCH)
        centre = self.problem.scales.centre
        return Run(
            self.view, self.model, settings, centre, self._key[None], settings.n_sweeps, own, {}, False, {}
        )

    @contextmanager
    def shown_on(self, bar: Bar) -> Iterator[None]:
        before, self.bar = self.bar, bar
        try:
            yield
        finally:
            self.bar = before

    def even(self, size: int) -> View:
        """An even sample of about this size, with some rows of each clump that it would have too few of."""
        rows = self._rows[spread(len(self._rows), size)]
        if len(rows) < len(self._rows):
            rare = [own for own in self._clumps if len(own) * size < CLUMP_ROWS * len(self._rows)]
            added = [self._rows[own[spread(len(own), CLUMP_ROWS)]] for own in rare]
            rows = np.append(rows, np.setdiff1d(np.concatenate([rows, *added]), rows))
        return self._table.take(rows)

    @property
    def total(self) -> int:
        """The table's observations, without any copies."""
        return len(self._copies.distinct) if self._copies else self.view.total

    @cached_property
    def problem(self) -> Problem:
        return Problem.of(self.view, self.model, self._dtype)

    @cached_property
    def _table(self) -> View:
        """With the rows of the problem's target."""
        return sampled_units(self.view)

    @cached_property
    def _rows(self) -> Int[np.ndarray, " row"]:
        """Copies are no evidence of a group, so one of each stands for them."""
        if copies := self._copies:
            return copies.distinct[spread(len(copies.distinct), MOST_ROWS)]
        return self._table.even_units(MOST_ROWS)

    @cached_property
    def _copies(self) -> Copies | None:
        return find_copies(self._table)

    @cached_property
    def _clumps(self) -> list[Int[np.ndarray, " member"]]:
        return find_clumps(self.problem._replace(view=self._table), self._rows)

    @cached_property
    def _slots(self) -> int:
        """They never grow, since a subsample needs no more than the search finds in many more rows."""
        least = first_capacity(self.model, n_located(self.model, self.view), True, self.view.total)
        return self._capacity or capacity_for_rows(self.problem, least)

    def _settings(self, capacity: int) -> Settings:
        return Settings(1, WARMUP, N_DRAWS, THIN, self._dtype, capacity, True, until="groups")

    def _fitted(self, size: int, number: int) -> list[Draws]:
        """All chains start crowded, since they merge down more easily than they split up."""
        generator = keys.generator_for(self._key, keys.SUBSAMPLES, size, number)
        odds = np.ones(len(self._rows))
        for clump in self._clumps:
            odds[clump] = np.maximum(odds[clump], CLUMP_ROWS * len(odds) / (size * len(clump)))
        chosen = (
            generator.choice(self._rows, size, replace=False, p=odds / odds.sum()) for _ in range(BATCH)
        )
        # Any host may ask for groups by itself.
        problems = [self.problem.of_units(rows) for rows in chosen]
        own = self.problem.size.for_aim("groups").n
        padded_to = max(min(own, MOST_SHARED), bucket(size))
        batch = Batch(problems, self._settings(self._slots), self.bar.compiling, padded_to=padded_to)
        chain_keys, start_keys = generator.integers(2**32, size=(2, BATCH, 1, 2), dtype=np.uint32)
        batch.begin(chain_keys, start_keys, all_crowded=True)
        while batch.unfinished:
            self.bar.subsampling(size)
            batch.advance()
        return [run.draws for run in batch.runs()]
