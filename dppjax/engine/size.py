"""The shapes that a sweep is compiled for, and forecasts of its time and memory from those alone."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dppjax.data import View
from dppjax.model.model import Model, covariates_of
from dppjax.numerics.platform import CPU_TILE_ROWS, short_tile_rows, tile_rows
from dppjax.parts.target import Target

MOST_ORDINARY = 5120  # rows of a table that is not long
TILED_SHARE = 0.4  # of the work that a sweep would be without tiles
ENTRY_WORK = 0.8  # that a count or an angle adds for each row
USUAL_SLOTS = 18  # beyond these, a sweep's work grows in proportion to the slots
# Just above the round sizes that data often have, so that dropping some rows seldom leaves the bucket.
_BUCKETS = (32, 96, 160, 256, 416, 640, 1024, 1536, 2048, 3072, 5120, 7680, 10240, 15360)
# A run that aims at the groups is short. Without tiles it is padded to one of these, if that at most doubles
# a sweep's work or adds no more than this. That costs a part of a compilation, and spares the next table one.
USUAL_ROWS, PADDING_WORK = (640, 2048, MOST_ORDINARY), 12
LIGHT_WORK = 1.5  # of a sweep over one short column
MOST_SHARED = USUAL_ROWS[0]  # rows of a table whose chains share their program with its subsamples
# A long table's padding costs little but memory, so a few programs serve all sizes up to a million.
_ROOMS = (2**14, 2**16, 2**18, 2**20)


def bucket(n: int) -> int:
    """The rows to compile for: whole vectors of 32. Beyond the table, padding costs more than compiling."""
    step = 2 ** max(n.bit_length() - 4, 0)
    return next((size for size in _BUCKETS if size >= n), -(-n // step) * step)


def slot_factor(capacity: int) -> float:
    """What a sweep's work is multiplied by."""
    return max(capacity / USUAL_SLOTS, 1)


class Size(NamedTuple):
    """What the cost of a sweep depends on. Its forecasts are rough, and only set defaults and limits."""

    n: int  # with the padding
    d: int
    p: int  # covariates of the means
    q: int  # covariates of the weights, or their terms
    n_covariates: int  # of the data, times the number of parts that use them
    levels: int = 0  # of the categorical responses, or another family's features
    hidden: int = 0  # the most cells in a row
    count_bound: int = 1  # no row counts more
    hidden_work: float = 0
    hidden_entries: int = 0
    tile: int = 0  # its rows, if the table is taken in tiles

    @classmethod
    def of(cls, model: Model, view: View, target: Target) -> "Size":
        (p, q), units, seen = map(len, covariates_of(model, view)), target.units, target.observation
        is_long = len(units.present) > MOST_ORDINARY and units.design.size == 1
        n = bucket(len(units.present) + is_long)  # a long table has a spare row
        n_covariates = view.x.shape[1] * (bool(p) + bool(q))
        entries = sum(own.entries(units) for own in target.family.others)
        return cls(
            n,
            view.d,
            p,
            max(q, len(units.design) - 1),
            n_covariates,
            sum(map(len, units.features.values())),
            seen.most_hidden,
            units.counts.bound,
            seen.work + ENTRY_WORK * entries,
            seen.entries + 3 * entries,
            CPU_TILE_ROWS * is_long,
        )

    @classmethod
    def covering(cls, sizes: Iterable["Size"]) -> "Size":
        return cls(*map(max, zip(*sizes, strict=True)))

    def for_aim(self, until: str) -> "Size":
        """One short column keeps its size, since it compiles quickly and runs long for the sake of K."""
        if until != "groups" or self.tile or self.work <= LIGHT_WORK:
            return self
        if (shared := self.for_any_length()).tile:
            return shared
        usual = self._replace(n=next((own for own in USUAL_ROWS if own >= self.n), self.n))
        return usual if usual.work - self.work <= max(PADDING_WORK, self.work) else self

    def for_any_length(self) -> "Size":
        """In short tiles, whose number is traced, if a row holds nothing but exact numbers.

        Whatever else a row held would be written out for all the rows that there is room for, in every sweep.
        Fewer rows than `MOST_SHARED` save little, so the forecasts count so many.
        """
        tile = short_tile_rows() * (self == Size(self.n, self.d, 0, 0, 0) and self.work > LIGHT_WORK)
        return self._replace(n=max(self.n, MOST_SHARED), tile=tile) if tile else self

    def for_chains(self, n_chains: int) -> "Size":
        """With the tile that suits this machine, when so many chains run."""
        return self._replace(tile=min(tile_rows(n_chains), self.room)) if self.is_long else self

    @property
    def is_long(self) -> bool:
        return bool(self.tile) and self.n > MOST_ORDINARY

    @property
    def is_shared(self) -> bool:
        """Whether its chains can run the program of its subsamples."""
        return not self.is_long if self.tile else self.n <= MOST_SHARED and self.work > LIGHT_WORK

    @property
    def room(self) -> int:
        """The rows to compile for. A long table has whole tiles."""
        if not self.is_long:
            return MOST_ORDINARY + self.tile if self.tile else self.n
        return -(-next((room for room in _ROOMS if room >= self.n), self.n) // self.tile) * self.tile

    @property
    def plain(self) -> bool:
        """One numeric column, and nothing else."""
        return self.d + self.p + self.q == 1 and not self.levels

    @property
    def work(self) -> float:
        """Of a sweep, in units of a plain sweep over 100 rows. Fitted roughly to CPU timings."""
        sharing_out_counts = math.log(self.count_bound) * self.n / 300
        if self.plain:
            moves = 0.5 + min(self.n / 200, 1 + self.n / 400)
        else:
            width = self.d + self.p + self.q
            by_unit = 1 + width / 10 + width**2 / 200 + self.levels / 50 + self.hidden_work
            moves = (2.5 + self.n / 150) * by_unit
        return (moves + sharing_out_counts) * (TILED_SHARE if self.is_long else 1)

    def terms(self, capacity: int) -> int:
        """The numbers that one chain's pass over the rows handles."""
        return self.n * capacity * max(self.d, 1)

    def chain_bytes(self, capacity: int, dtype: str) -> int:
        """The working memory of one chain."""
        halvings = self.count_bound.bit_length() - 1
        by_row_and_slot = 4 + 3 * (self.d + self.p + halvings) + self.hidden_entries
        of_a_pass = (self.tile or self.n) * (capacity * by_row_and_slot + 32 + 18 * self.q)
        kept_by_row = 10 + self.d + self.p + self.levels + 3 * self.hidden + 2 * capacity * bool(halvings)
        between_tiles = self.room * kept_by_row if self.tile else 0
        of_the_determinant = 16 * capacity**2 * self.d
        return np.dtype(dtype).itemsize * (of_a_pass + between_tiles + of_the_determinant)

    def draw_bytes(self, capacity: int) -> int:
        """Each slot's weight, shares of the levels, location, covariance and slopes, in float64."""
        return 8 * capacity * (1 + self.levels + self.d * (1 + self.d + self.n_covariates))
