"""The groups of one fit, at each cut that has been asked for."""

from collections.abc import Callable
from functools import partial

from dppjax import checks
from dppjax.posterior.grouping.consensus import Consensus
from dppjax.posterior.grouping.cut import Cut
from dppjax.posterior.grouping.forest import Forest
from dppjax.posterior.grouping.groups import Groups
from dppjax.posterior.grouping.ladder import Choice, Ladder
from dppjax.posterior.trust import Trust


class Grouping:
    """`exact` gives the run over all the rows, with its checks. It is called only if an answer needs that."""

    def __init__(self, ladder: Ladder, exact: Callable[[], Trust]) -> None:
        self.ladder, self.exact = ladder, exact
        self._forests: dict[tuple[int | None, int], Forest] = {}
        self._choices: dict[tuple[Cut, int | None], Choice] = {}
        self.found: dict[tuple[Cut, int | None], Consensus] = {}
        self._groups: dict[tuple[Cut, float, int | None], Groups] = {}

    def groups(self, cut: Cut, level: float = 0.9, max_draws: int | None = None) -> Groups:
        max_draws = max_draws if max_draws is None else checks.whole_number("max_draws", max_draws, minimum=1)
        key = cut, checks.positive("level", level, "Try 0.9.", below=1), max_draws
        if key not in self._groups:
            asked = cut, max_draws
            if (stated := self.ladder.model.n_components) and cut == Cut():  # its groups are its components
                cut = Cut(n=min(stated, self._most_clusters(max_draws)))
            choose = partial(self._choice, cut, max_draws)
            if asked not in self.found:
                self.found[asked] = Consensus.of(choose(), cut.n, self.ladder.view)
            self._groups[key] = Groups(self.found[asked], choose, self.ladder, self.exact, cut, *key[1:])
        return self._groups[key]

    def _choice(self, cut: Cut, max_draws: int | None) -> Choice:
        if (cut, max_draws) not in self._choices:
            self._choices[cut, max_draws] = self.ladder.choose(cut, lambda n: self._forest(max_draws, n))
        return self._choices[cut, max_draws]

    def _forest(self, max_draws: int | None, n_clusters: int = 0) -> Forest:
        trust = self.exact()
        key = max_draws, min(n_clusters, int(trust.run.draws.n_clusters.max()))
        if key not in self._forests:
            self._forests[key] = self.ladder.of_run(trust, *key)
        return self._forests[key]

    def _most_clusters(self, max_draws: int | None) -> int:
        return max(own.draw.n_slots for own in self._forest(max_draws).grown)
