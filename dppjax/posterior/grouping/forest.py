"""The trees of some of a run's draws, which every cut shares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Int

from dppjax.engine.run import Run
from dppjax.errors import InputError
from dppjax.numerics.host import one_blas_thread
from dppjax.posterior.grouping.sample import Sample
from dppjax.posterior.grouping.tree import STRAY, Trees, grow
from dppjax.posterior.mixture import Mixture
from dppjax.posterior.subsets import spread
from dppjax.posterior.thinning import Budget

BUDGET = Budget(fewest=64, most=192, terms=2e6)
_FEWEST_DRAWS = 16  # if fewer of the forest's draws have n clusters, other draws of the run are used
_LEAST_SHOWN = 1.0  # the least separation in `cuts`. Nearer components have no meaning of their own.


@dataclass(frozen=True)
class Forest:
    run: Run
    index: Int[np.ndarray, "chain draw"]
    mixture: Mixture
    trees: Trees

    @classmethod
    def of(cls, run: Run, max_draws: int | None) -> "Forest":
        """It takes equally many draws from each chain, as the Monte Carlo errors need."""
        (n_chains, n_draws), wanted = run.draws.n_components.shape, len(BUDGET.choose(run, max_draws))
        chains = np.arange(min(n_chains, wanted))
        return cls._grown(run, n_draws * chains[:, None] + spread(n_draws, wanted // len(chains)))

    def with_clusters(self, n: int) -> "Forest":
        """A forest of only those draws that have n clusters or more."""
        counts, index = self.run.draws.n_clusters.ravel(), self.index.ravel()
        having, own = np.flatnonzero(counts >= n), np.flatnonzero(counts[index] >= n)
        if not having.size:
            raise InputError(f"No draw has {n} clusters to make groups of. Ask for {counts.max()} or fewer.")
        if len(own) < min(_FEWEST_DRAWS, len(having), len(index)):
            return self._grown(self.run, having[spread(len(having), len(index))][None])
        mixture = self.mixture.select(own)
        trees = Trees(*(field[own, : mixture.n_slots] for field in self.trees))
        return Forest(self.run, index[own][None], mixture, trees)

    @cached_property
    def cuts(self) -> dict[str, np.ndarray]:
        """Each number of groups that is likeliest at some separation: where, and its best probability."""
        heights = self.trees.heights
        edges = np.unique(np.append(heights[(heights > _LEAST_SHOWN) & (heights < np.inf)], _LEAST_SHOWN))
        counts = np.array([(heights > edge).sum(axis=1) for edge in edges])
        chances = np.array([np.bincount(own, minlength=counts.max() + 1) for own in counts]) / len(heights)
        modes, ends = chances.argmax(axis=1), np.append(edges[1:], np.inf)
        rows = [
            (n, edges[modes == n].min(), ends[modes == n].max(), chances[:, n].max())
            for n in np.unique(modes)
        ]
        names = "groups", "separation from", "separation to", "probability"
        return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))

    @classmethod
    def _grown(cls, run: Run, index: Int[np.ndarray, "chain draw"]) -> "Forest":
        mixture, sample = Mixture.from_run(run, index.ravel()), Sample.of(run)
        shape = mixture.n_draws, mixture.n_slots
        parents, heights = np.full(shape, STRAY), np.full(shape, -np.inf)

        with one_blas_thread():
            for draw, seed in enumerate(index.flat):
                tree = grow(mixture.select(np.array([draw])), sample, np.random.default_rng(seed))
                parents[draw, : len(tree.parents)], heights[draw, : len(tree.parents)] = tree
        trees = Trees(parents, heights)
        return cls(run, index, mixture, trees.without_pieces() if run.data._projection else trees)
