"""Advance the runs that share one compiled program, a chunk of sweeps at a time."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import UInt32

from dppjax.diagnostics.traces import N_STARTS
from dppjax.engine import budget, capacity, draws, stopping
from dppjax.engine.chunk import Chunk, Span, advance_block, start_block
from dppjax.engine.devices import Layout
from dppjax.engine.problem import Problem
from dppjax.engine.programs import Program, program
from dppjax.engine.run import Draws, Run, Settings
from dppjax.model.priors import MAX_CAPACITY
from dppjax.moves.sweep import jump_plan
from dppjax.parts.state import State
from dppjax.parts.target import Target

Keys = UInt32[np.ndarray, "dataset chain 2"]


class Progress(NamedTuple):
    """A run, less the draws that are still being converted while the next chunk runs."""

    run: Run
    pending: tuple[Future[Draws], ...] = ()

    def joined(self) -> Run:
        parts = [part.result() for part in self.pending]
        return replace(self.run, draws=draws.join([self.run.draws, *parts])) if parts else self.run


class Batch:
    """Call `begin` or `restore`, then `advance` until it is done. `runs` may be read at any time."""

    progress: list[Progress]  # each chunk replaces it whole, so Ctrl-C never sees half of one

    def __init__(self, problems: Sequence[Problem], on_compile: Callable[[], Any] = lambda: None) -> None:
        self.problems, self.size = problems, budget.Size.covering(problem.size for problem in problems)
        self.target = _stack([problem.padded(self.size) for problem in problems])
        self.dtype, self._on_compile = self.target.rows.y.dtype.name, on_compile
        self._layouts: dict[int, Layout] = {}
        self._converter = ThreadPoolExecutor(1)

    def begin(self, settings: Settings, chain_keys: Keys, start_keys: Keys) -> None:
        keys, layout = start_keys[:, np.arange(settings.n_chains) % N_STARTS], self._layout(settings)

        def starter(target: Target, keys: Keys) -> Program:
            return program(start_block, settings.capacity, (target, keys), self._on_compile)

        def prepare(target: Target, keys: Keys) -> Any:
            """The first program compiles while the second is traced."""
            span = Span(*np.zeros(4, np.int32))
            return self._advancer(target, keys, starter(target, keys).shapes, span).shapes.snapshots

        shapes = layout.first(prepare, self.target, keys, self.dtype)
        none = jax.tree.map(
            lambda leaf: np.zeros((settings.n_chains, 0, *leaf.shape[3:]), leaf.dtype), shapes
        )
        state = layout.map(lambda *block: starter(*block)(*block), self.target, keys, self.dtype)
        self.progress = []
        for i, (data, model, _, units) in enumerate(self.problems):
            empty, named = draws.to_draws(none, units), _take(state, i).by_name()
            run = Run(data, model, settings, units.centre, chain_keys[i], 0, empty, {}, False, named)
            self.progress.append(Progress(run))

    def restore(self, run: Run) -> None:
        """Another release may have had other jumps. Directions play no part in the posterior."""
        state, either = State.from_names(run.state), np.arange(run.settings.n_chains) % 2 == 0
        growing = {name: state.growing.get(name, either) for name in jump_plan(_take(self.target, 0))}
        self.progress = [Progress(replace(run, state=state._replace(growing=growing).by_name()))]

    @property
    def unfinished(self) -> dict[int, Run]:
        return {i: run for i, (run, _) in enumerate(self.progress) if not run.complete}

    def advance(self) -> None:
        """Run one chunk. If a chain runs out of slots, add some instead, so that the chunk is run again."""
        runs, progress = self.unfinished, list(self.progress)
        settings = next(iter(runs.values())).settings
        spans = {i: self._span(run, len(runs)) for i, run in runs.items()}
        chunks = self._run(settings, runs, spans)
        full = {
            i: bool(chunks[i].full.any()) and run.model._count_range[1] > settings.capacity
            for i, run in runs.items()
        }
        grows = any(full.values()) and not settings.fixed_capacity and settings.capacity < MAX_CAPACITY
        for i, run in runs.items():
            if grows:
                progress[i] = progress[i]._replace(run=capacity.grow(run, self.target))
            else:
                progress[i] = self._after(i, chunks[i], int(spans[i].n_sweeps), full[i])
        if all(run.complete for run, _ in progress):
            # With `thin` given the rule adds draws, and the fits of one call must still stack.
            most = max(run.settings.n_draws for run, _ in progress)
            progress = [self._lengthened(now, most, settings.capacity) for now in progress]
        self.progress = progress

    def runs(self) -> list[Run]:
        self.progress = [Progress(now.joined()) for now in self.progress]
        return [run for run, _ in self.progress]

    def _lengthened(self, now: Progress, n_draws: int, slots: int) -> Progress:
        run = now.run
        while run.settings.n_draws < n_draws and run.settings.capacity < slots:
            run = capacity.grow(run, self.target)
        return (
            now
            if run.settings.n_draws == n_draws
            else now._replace(run=run.extended(n_draws - run.settings.n_draws))
        )

    def _span(self, run: Run, n_running: int) -> Span:
        settings, done = run.settings, run.sweeps_done
        end = settings.n_warmup if done < settings.n_warmup else settings.n_sweeps
        n_sweeps = min(budget.chunk_draws(self.size, settings, n_running) * settings.thin, end - done)
        return Span(*np.array([done, n_sweeps, settings.thin, settings.n_warmup], np.int32))

    def _run(self, settings: Settings, runs: dict[int, Run], spans: dict[int, Span]) -> dict[int, Chunk]:
        """The data sets of a block share their span, so those that do are laid out together."""
        layout, order = self._layout(settings), []
        for span in dict.fromkeys(spans.values()):
            alike = [i for i in runs if spans[i] == span]
            order += alike + alike[-1:] * (-len(alike) % layout.block[0])

        def advance(per_dataset: tuple[Target, Span], chains: tuple[Keys, State]) -> Chunk:
            arguments = per_dataset[0], *chains, _take(per_dataset[1], 0)
            return self._advancer(*arguments)(*arguments)

        per_dataset = _take(self.target, order), _stack([spans[i] for i in order])
        chains = _stack([(runs[i].chain_keys, State.from_names(runs[i].state)) for i in order])
        chunk = layout.map(advance, per_dataset, chains, self.dtype)
        return {i: _take(chunk, order.index(i)) for i in runs}

    def _after(self, index: int, chunk: Chunk, n_sweeps: int, full: bool) -> Progress:
        before, pending = self.progress[index]
        state = jax.tree.map(np.copy, chunk.state.by_name())
        run = replace(before, state=state, sweeps_done=before.sweeps_done + n_sweeps)
        if before.sweeps_done < run.settings.n_warmup:
            return Progress(run, pending)
        acceptance = {
            move: run.acceptance.get(move, 0) + np.asarray(new, float) for move, new in chunk.tally.items()
        }
        run = replace(run, acceptance=acceptance, capacity_reached=run.capacity_reached or full)
        kept = _take(chunk.snapshots, np.s_[:, : n_sweeps // run.settings.thin])
        now = Progress(
            run, (*pending, self._converter.submit(draws.to_draws, kept, self.problems[index].units))
        )
        return Progress(stopping.look(now.joined())) if run.complete else now

    def _layout(self, settings: Settings) -> Layout:
        if settings.capacity not in self._layouts:
            chain_bytes, n_datasets = self.size.chain_bytes(settings.capacity, self.dtype), len(self.problems)
            uneven = n_datasets > 1 and settings.goal is not None
            self._layouts[settings.capacity] = Layout.plan(n_datasets, settings.n_chains, chain_bytes, uneven)
        return self._layouts[settings.capacity]

    def _advancer(self, *arguments: Any) -> Program:
        return program(advance_block, budget.chunk_slots(self.size), arguments, self._on_compile)


def _stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)
