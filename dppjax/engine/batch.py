"""Advance the runs that share one compiled program, a chunk of sweeps at a time."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import UInt32

from dppjax.diagnostics.traces import N_STARTS
from dppjax.engine import budget, capacity, draws
from dppjax.engine.chunk import Chunk, Span, advance_block, compiled, start_block
from dppjax.engine.devices import Layout
from dppjax.engine.problem import Problem
from dppjax.engine.run import Draws, Run, Settings
from dppjax.model.priors import MAX_CAPACITY
from dppjax.numerics.platform import ROW_MULTIPLE, jax_settings, local_workers
from dppjax.parts.state import State

Keys = UInt32[np.ndarray, "dataset chain 2"]


class Progress(NamedTuple):
    """A run, less the draws that are still being converted while the next chunk runs."""

    run: Run
    pending: tuple[Future[Draws], ...] = ()


class Batch:
    """Call `begin` or `restore`, then `advance` until no sweeps are left. `runs` may be read at any time."""

    progress: list[Progress]  # each chunk replaces it whole, so Ctrl-C never sees half of one

    def __init__(self, problems: Sequence[Problem]) -> None:
        n_rows = -(-max(problem.data.n for problem in problems) // ROW_MULTIPLE) * ROW_MULTIPLE
        self.problems, self.size = problems, problems[0].size._replace(n=n_rows)
        self.target = _stack([problem.padded(n_rows) for problem in problems])
        self.dtype, self._platform = self.target.rows.y.dtype.name, local_workers()[0].platform
        self._layouts: dict[int, Layout] = {}
        self._converter = ThreadPoolExecutor(1)

    def begin(self, settings: Settings, chain_keys: Keys, start_keys: Keys) -> None:
        keys = start_keys[:, np.arange(settings.n_chains) % N_STARTS]
        layout, program = self._plan(settings), compiled(start_block, self._platform)

        def start(target: Any, keys: Any) -> State:
            return program(target, keys, settings.capacity)

        with jax_settings(self.dtype), jax.default_device(layout.workers[0]):
            shapes = program.eval_shape(*layout.first_block(self.target, keys), settings.capacity)
        blank = jax.tree.map(lambda leaf: np.zeros((*layout.grid, *leaf.shape[2:]), leaf.dtype), shapes)
        with ThreadPoolExecutor(1) as pool:  # the two programs compile side by side
            pending = pool.submit(layout.first, start, self.target, keys, self.dtype)
            nothing = layout.first(self._program(settings, 0, 0), self.target, (keys, blank), self.dtype)
            pending.result()
        state = layout.map(start, self.target, keys, self.dtype)
        none = jax.tree.map(
            lambda leaf: np.zeros((settings.n_chains, 0, *leaf.shape[3:]), leaf.dtype), nothing.snapshots
        )
        self.progress = []
        for i, (data, model, _, units) in enumerate(self.problems):
            empty, named = draws.to_draws(none, units), _take(state, i).by_name()
            run = Run(data, model, settings, units.centre, chain_keys[i], 0, empty, {}, False, named)
            self.progress.append(Progress(run))

    def restore(self, run: Run) -> None:
        self.progress = [Progress(run)]

    @property
    def sweeps_left(self) -> int:
        return max(run.settings.n_sweeps - run.sweeps_done for run, _ in self.progress)

    def advance(self) -> None:
        """Run one chunk. If a chain runs out of slots, add some instead, so that the chunk is run again."""
        runs = [run for run, _ in self.progress]
        settings, done = runs[0].settings, runs[0].sweeps_done
        end = settings.n_warmup if done < settings.n_warmup else settings.n_sweeps
        n_sweeps = min(budget.chunk_draws(self.size, settings, len(runs)) * settings.thin, end - done)
        chains = _stack([(run.chain_keys, State.from_names(run.state)) for run in runs])
        if settings.capacity not in self._layouts:  # or every thread would compile the program for itself
            self._plan(settings).first(self._program(settings, 0, 0), self.target, chains, self.dtype)
        chunk = self._plan(settings).map(
            self._program(settings, done, n_sweeps), self.target, chains, self.dtype
        )

        full = chunk.full.any(axis=1) & [run.model._count_range[1] > settings.capacity for run in runs]
        if full.any() and not settings.fixed_capacity and settings.capacity < MAX_CAPACITY:
            self.progress = [now._replace(run=capacity.grow(now.run, self.target)) for now in self.progress]
        else:
            self.progress = [self._after(i, _take(chunk, i), n_sweeps, full[i]) for i in range(len(runs))]

    def runs(self) -> list[Run]:
        self.progress = [
            Progress(replace(run, draws=draws.join([run.draws, *(part.result() for part in pending)])))
            for run, pending in self.progress
        ]
        return [run for run, _ in self.progress]

    def _after(self, index: int, chunk: Chunk, n_sweeps: int, full: bool) -> Progress:
        before, pending = self.progress[index]
        run = replace(before, state=chunk.state.by_name(), sweeps_done=before.sweeps_done + n_sweeps)
        if before.sweeps_done < run.settings.n_warmup:
            return Progress(run, pending)
        kept = _take(chunk.snapshots, np.s_[:, : n_sweeps // run.settings.thin])
        acceptance = {
            move: run.acceptance.get(move, 0) + np.asarray(new, float) for move, new in chunk.tally.items()
        }
        run = replace(run, acceptance=acceptance, capacity_reached=bool(run.capacity_reached or full))
        return Progress(
            run, (*pending, self._converter.submit(draws.to_draws, kept, self.problems[index].units))
        )

    def _plan(self, settings: Settings) -> Layout:
        if settings.capacity not in self._layouts:
            chain_bytes = self.size.chain_bytes(settings.capacity, self.dtype)
            self._layouts[settings.capacity] = Layout.plan(len(self.problems), settings.n_chains, chain_bytes)
        return self._layouts[settings.capacity]

    def _program(self, settings: Settings, first: int, n_sweeps: int) -> Any:
        span = Span(*np.array([first, n_sweeps, settings.thin, settings.n_warmup], np.int32))
        advance = compiled(advance_block, self._platform)
        return lambda target, chains: advance(target, *chains, span, budget.chunk_slots(self.size))


def _stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)
