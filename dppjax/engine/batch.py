"""Advance the runs that share one compiled program, a chunk of sweeps at a time."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import UInt32

from dppjax.diagnostics.traces import N_STARTS
from dppjax.engine import budget, capacity, draws, stopping, teams
from dppjax.engine.chunk import Advanced, Programs, Span
from dppjax.engine.clock import Clock, hurried
from dppjax.engine.devices import Blocks, Layout, OutOfMemory
from dppjax.engine.growth import work
from dppjax.engine.problem import Problem
from dppjax.engine.run import Draws, Run, Settings
from dppjax.engine.size import Size
from dppjax.engine.start import starts
from dppjax.model.model import count_range
from dppjax.model.priors import MAX_CAPACITY
from dppjax.moves.sweep import Snapshot, jump_plan
from dppjax.numerics.platform import CPU_BLOCK_BYTES
from dppjax.numerics.tiles import as_type
from dppjax.parts.state import State

T = TypeVar("T")
Keys = UInt32[np.ndarray, "dataset chain 2"]


class Progress(NamedTuple):
    """A run, less the draws that are still being read while the next chunk runs, and its latest state."""

    run: Run
    pending: tuple[Future[Draws], ...] = ()
    state: Callable[[], State] | None = None  # reads it from the devices

    def with_draws(self) -> "Progress":
        parts = [self.run.draws, *(part.result() for part in self.pending)]
        return Progress(replace(self.run, draws=draws.join(parts)), (), self.state) if self.pending else self

    def with_state(self) -> "Progress":
        if self.state is None:
            return self
        return Progress(replace(self.run, state=jax.tree.map(np.copy, self.state().by_name())), self.pending)


class Batch:
    """Call `begin` or `restore`, then `advance` until it is done. `runs` may be read at any time."""

    progress: list[Progress]  # each chunk replaces it whole, so Ctrl-C never sees half of one

    def __init__(
        self,
        problems: Sequence[Problem],
        settings: Settings,
        on_compile: Callable[[], Any] = lambda: None,
        clock: Clock | None = None,
        judge: stopping.Judge = lambda run, answer: False,
        padded_to: int = 0,
    ) -> None:
        """Subsamples are `padded_to` a size, so that they share a program. Each host fits its own."""
        self._clock, self._judge, self._is_alone = clock or Clock(), judge, padded_to > 0
        self.problems, self._settings = problems, settings
        size = Size.covering(problem.size for problem in problems)
        padded = size._replace(n=max(size.n, padded_to))
        size = padded.for_any_length() if padded_to else size.for_aim(settings.until)
        self.size = size.for_chains(settings.n_chains * len(problems))
        self.target = _stack([problem.padded(self.size) for problem in problems])
        self.dtype = self.target.dtype
        self._programs = Programs(budget.chunk_slots(self.size), on_compile)
        self._layouts: dict[int, Layout] = {}
        self._held: Advanced | None = None  # if the devices hold the present state of its data sets
        self._reader = ThreadPoolExecutor(1)

    def first_state(self, start_keys: Keys, all_crowded: bool = False) -> State:
        n_chains, capacity = self._settings.n_chains, self._settings.capacity
        each = (
            starts(_take(self.target, i), own[:n_chains], capacity, all_crowded)
            for i, own in enumerate(start_keys)
        )
        return _stack([_take(own, np.arange(n_chains) % N_STARTS) for own in each])

    def begin(self, chain_keys: Keys, start_keys: Keys, all_crowded: bool = False) -> None:
        settings, state = self._settings, self.first_state(start_keys, all_crowded)
        none = self._layout(settings).map(
            self._programs.no_draws, self.target, (chain_keys, state), self.dtype
        )
        self.progress = []
        for i, (view, model, target, scales) in enumerate(self.problems):
            empty, named = draws.to_draws(_take(none, i), target.family, scales), _take(state, i).by_name()
            run = Run(view, model, settings, scales.centre, chain_keys[i], 0, empty, {}, False, named)
            self.progress.append(Progress(run))

    def restore(self, run: Run) -> None:
        """Another release may have had other jumps, and empty fields. Neither affects the posterior."""
        target, either = _take(self.target, 0), np.arange(run.settings.n_chains) % 2 == 0
        state = target.observation.restore(State.from_names(run.state))
        state = as_type(state._replace(observation={}), self.dtype)._replace(observation=state.observation)
        growing = {name: state.growing.get(name, either) for name in jump_plan(target)}
        names = target.family.shapes(target.units)
        parameters = {name: state.components.parameters[name] for name in names}
        state = state._replace(components=replace(state.components, parameters=parameters))
        state = state._replace(growing=growing)
        self.progress = [Progress(replace(run, state=state.by_name(), kept={}))]

    @property
    def unfinished(self) -> dict[int, Run]:
        return {i: now.run for i, now in enumerate(self.progress) if not now.run.complete}

    def advance(self) -> None:
        """Run one chunk. If a chain runs out of slots, add some instead, so that the chunk is run again."""
        runs, progress = self.unfinished, list(self.progress)
        settings = next(iter(runs.values())).settings
        spans = {i: self._span(run, len(runs)) for i, run in runs.items()}
        started = time.monotonic()
        advanced, snapshots = self._retried(settings, partial(self._run, runs, spans))
        swept = (
            work(runs[i], int(span.first + span.n_sweeps)) - work(runs[i], int(span.first))
            for i, span in spans.items()
        )
        self._clock.record(time.monotonic() - started, sum(swept))
        sweeps_left = self._clock.sweeps_left(len(runs))
        full = {
            i: bool(advanced.outcome[0][advanced.order.index(i)].any())
            and count_range(run.model)[1] > settings.capacity
            for i, run in runs.items()
        }
        grows = any(full.values()) and not settings.fixed_capacity and settings.capacity < MAX_CAPACITY
        most_kept = max(-(-span.n_sweeps // span.thin) for span in spans.values())
        kept = cache(partial(_kept, advanced, snapshots, most_kept))
        for i in runs:
            if grows:
                progress[i] = self._grown(progress[i])
            else:
                progress[i] = self._after(i, advanced, kept, int(spans[i].n_sweeps), full[i], sweeps_left)
        if all(now.run.complete for now in progress):
            # With `thin` given the rule adds draws, and the fits of one call must still stack.
            most = max(now.run.settings.n_draws for now in progress)
            progress = [self._lengthened(now, most, settings.capacity) for now in progress]
        is_changed = any(progress[i].state is None and not progress[i].run.complete for i in runs)
        progress = [now._replace(run=hurried(now.run, sweeps_left)) for now in progress]
        self.progress, self._held = progress, None if is_changed else advanced

    def runs(self) -> list[Run]:
        self.progress = [now.with_draws().with_state() for now in self.progress]
        return [now.run for now in self.progress]

    def _grown(self, now: Progress) -> Progress:
        return Progress(capacity.grow(now.with_state().run, self.target), now.pending)

    def _lengthened(self, now: Progress, n_draws: int, slots: int) -> Progress:
        lacking = n_draws - now.run.settings.n_draws
        while lacking and now.run.settings.capacity < slots:
            now = self._grown(now)
        return now._replace(run=now.run.extended(lacking)) if lacking else now

    def _span(self, run: Run, n_running: int) -> Span:
        settings, done = run.settings, run.sweeps_done
        end = settings.n_sweeps
        if done < settings.n_warmup:
            end = teams.next_meeting(done, settings) or settings.n_warmup
        n_sweeps = min(budget.chunk_draws(self.size, settings, n_running) * settings.thin, end - done)
        return Span(
            *np.array([done, n_sweeps, settings.thin, settings.n_warmup, settings.n_growing], np.int32)
        )

    def _run(self, runs: dict[int, Run], spans: dict[int, Span], layout: Layout) -> tuple[Advanced, Blocks]:
        """The data sets of a block share their span, so those that do are laid out together."""
        order = []
        for span in dict.fromkeys(spans.values()):
            alike = [i for i in runs if spans[i] == span]
            order += alike + alike[-1:] * (-len(alike) % layout.block[0])
        keys = np.stack([runs[i].chain_keys for i in order])
        if self._held and (self._held.layout, self._held.order) == (layout, order):
            inputs = self._held.inputs
        else:
            states = _stack([State.from_names(self.progress[i].with_state().run.state) for i in order])
            pairs = layout.placed(layout.cut(_take(self.target, order), (keys, states)), self.dtype)
            inputs = [(target, *chains) for target, chains in pairs]
        of_blocks = layout.cut(_stack([spans[i] for i in order]), keys)
        blocks = [(*own, _take(span, 0)) for own, (span, _) in zip(inputs, of_blocks, strict=True)]

        results = layout.run(self._programs.advance, blocks, self.dtype)
        inputs = [(target, keys, chunk.state) for target, keys, chunk in results]
        outcomes = [(chunk.full, chunk.tally) for *_, chunk in results]
        advanced = Advanced(layout, order, keys.shape[1], self.dtype, inputs, outcomes)
        return advanced, [chunk.snapshots for *_, chunk in results]

    def _after(
        self,
        index: int,
        advanced: Advanced,
        kept: Callable[[], Snapshot],
        n_sweeps: int,
        full: bool,
        sweeps_left: float,
    ) -> Progress:
        (before, pending, _), place = self.progress[index], advanced.order.index(index)
        pace = self._clock.seconds_per_sweep or before.seconds_per_sweep
        run = replace(before, sweeps_done=before.sweeps_done + n_sweeps, seconds_per_sweep=pace)
        if before.sweeps_done >= run.settings.n_warmup:
            tally = _take(advanced.outcome[1], place)
            totals = {move: run.acceptance.get(move, 0) + new.astype(float) for move, new in tally.items()}
            run = replace(run, acceptance=totals)
        now = Progress(run, pending, lambda: _take(advanced.state, place))
        if run.sweeps_done == teams.next_meeting(before.sweeps_done, run.settings):
            return self._helped(now, _take(kept(), np.s_[place, :, (n_sweeps - 1) // run.settings.thin]))
        if before.sweeps_done < run.settings.n_warmup:
            return now
        run = replace(run, capacity_reached=run.capacity_reached or full)
        if jax.process_count() > 1:  # hosts must exchange their arrays in one order, and so in one thread
            kept()
        own, (*_, target, scales) = np.s_[place, :, : n_sweeps // run.settings.thin], self.problems[index]
        reading = self._reader.submit(lambda: draws.to_draws(_take(kept(), own), target.family, scales))
        now = Progress(run, (*pending, reading), now.state)
        if not run.complete:
            return now
        now = now.with_draws()
        now = now._replace(run=stopping.look(now.run, self._judge, sweeps_left))
        return now.with_state() if now.run.complete else now

    def _helped(self, now: Progress, last: Any) -> Progress:
        run, sources = teams.meet(now.run, last.log_likelihood, last.n_clusters, last.hyperparameters)
        if (sources == np.arange(len(sources))).all():
            return now._replace(run=run)
        return Progress(replace(run, state=_take(now.with_state().run.state, sources)), now.pending)

    def _retried(self, settings: Settings, work: Callable[[Layout], T]) -> T:
        """With smaller blocks, for as long as a device runs out of memory."""
        while True:
            try:
                return work(self._layout(settings))
            except OutOfMemory:
                self._layouts[settings.capacity] = self._layout(settings).halved()

    def _layout(self, settings: Settings) -> Layout:
        slots, n_datasets = settings.capacity, len(self.problems)
        if slots not in self._layouts:
            # A long table's chains differ in the lengths of their loops, so on a CPU each runs alone.
            chain_bytes = max(self.size.chain_bytes(slots, self.dtype), CPU_BLOCK_BYTES * self.size.is_long)
            grid, uneven = (n_datasets, settings.n_chains), n_datasets > 1 and bool(settings.goal)
            layout = Layout.plan(*grid, chain_bytes, uneven, self._is_alone)
            if settings.until == "groups" and not uneven:
                layout = layout.usual(grid, chain_bytes, self.size.is_shared)
            self._layouts[slots] = layout
        return self._layouts[slots]


def _kept(advanced: Advanced, snapshots: Blocks, n_draws: int) -> Snapshot:
    """With the axes (data set, chain, draw)."""
    return advanced.read(jax.tree.map(lambda leaf: np.moveaxis(np.asarray(leaf)[:n_draws], 0, 2), snapshots))


def _stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)
