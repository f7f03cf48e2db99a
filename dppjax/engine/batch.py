"""The host's loop over chunks of sweeps, for data sets that share one compiled program."""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import UInt32

from dppjax.data import Data
from dppjax.engine import budget, capacity, draws
from dppjax.engine.chunk import Chunk, Span, advance_block, compiled, start_block
from dppjax.engine.devices import Layout, local_workers
from dppjax.engine.options import numerics
from dppjax.engine.run import N_STARTS, Draws, Run, Settings
from dppjax.model.counts import MAX_CAPACITY
from dppjax.model.model import Model
from dppjax.model.scaling import standardise
from dppjax.model.state import Components, State
from dppjax.model.weights import StickWeights

ROW_MULTIPLE = 32  # whole vectors for the CPU, and fewer sizes to compile


@dataclass(frozen=True)
class Progress:
    """All that changes as chains run. Each chunk replaces it whole, so Ctrl-C never sees half of one."""

    settings: Settings
    state: State  # NumPy, with the axes (data set, chain)
    sweeps_done: int
    draws: tuple[tuple[Draws | Future[Draws], ...], ...]  # by data set, then by chunk
    acceptance: dict[str, np.ndarray]
    capacity_reached: np.ndarray  # by data set


class Batch:
    """Call `begin` or `restore`, then `advance` until no sweeps are left. `runs` may be read at any time."""

    progress: Progress

    def __init__(
        self, problems: Sequence[tuple[Data, Model]], keys: UInt32[np.ndarray, "dataset chain 2"], dtype: str
    ) -> None:
        self.problems, self.keys, self.dtype = problems, keys, dtype
        n_rows = -(-max(data.n for data, _ in problems) // ROW_MULTIPLE) * ROW_MULTIPLE
        targets, self.units = zip(
            *(standardise(model, data, n_rows, dtype) for data, model in problems), strict=True
        )
        self.target = jax.tree.map(lambda *leaves: np.stack(leaves), *targets)
        self.size = budget.Size.of(problems[0][1], problems[0][0])._replace(n=n_rows)
        self._platform = local_workers()[0].platform
        self._layouts: dict[int, Layout] = {}
        self._converter = ThreadPoolExecutor(1)  # of a chunk's draws, while the next chunk runs

    def begin(self, settings: Settings, start_keys: UInt32[np.ndarray, "dataset start 2"]) -> None:
        keys = start_keys[:, np.arange(settings.n_chains) % N_STARTS]
        layout = self._plan(settings)

        def start(target: Any, keys: Any) -> State:
            return compiled(start_block, self._platform)(target, keys, settings.capacity)

        def start_first() -> None:
            with numerics(self.dtype), jax.default_device(layout.workers[0]):
                start(*layout.first_block(self.target, keys))

        with numerics(self.dtype), jax.default_device(layout.workers[0]):
            shapes = compiled(start_block, self._platform).eval_shape(
                *layout.first_block(self.target, keys), settings.capacity
            )
        blank = jax.tree.map(lambda leaf: np.zeros((*layout.grid, *leaf.shape[2:]), leaf.dtype), shapes)
        with ThreadPoolExecutor(1) as pool:  # the two programs compile side by side
            pending = pool.submit(start_first)
            nothing = self._compile(settings, blank)
            pending.result()
        state = layout.map(start, self.target, keys, self.dtype)
        none = jax.tree.map(
            lambda leaf: np.zeros((settings.n_chains, 0, *leaf.shape[3:]), leaf.dtype), nothing.snapshots
        )
        empty = tuple((draws.to_draws(none, units),) for units in self.units)
        self.progress = Progress(settings, state, 0, empty, {}, np.zeros(len(self.problems), bool))

    def restore(self, run: Run, settings: Settings) -> None:
        budget.check_memory(self.size, settings, 1)
        state = jax.tree.map(lambda leaf: leaf[None], _state_from_names(run.state))
        acceptance = {move: counts[None] for move, counts in run.acceptance.items()}
        reached = np.array([run.capacity_reached])
        self.progress = Progress(settings, state, run.sweeps_done, ((run.draws,),), acceptance, reached)

    @property
    def sweeps_left(self) -> int:
        settings = self.progress.settings
        return settings.n_warmup + settings.n_draws * settings.thin - self.progress.sweeps_done

    def advance(self) -> None:
        """Run one chunk. If a chain runs out of slots, add some instead, so that the chunk is run again."""
        before = self.progress
        settings, warm = before.settings, before.sweeps_done >= before.settings.n_warmup
        length = budget.chunk_draws(self.size, settings, len(self.problems)) * settings.thin
        n_sweeps = min(length, self.sweeps_left if warm else settings.n_warmup - before.sweeps_done)
        if settings.capacity not in self._layouts:
            self._compile(settings, before.state)
        chunk = self._plan(settings).map(
            self._program(settings, before.sweeps_done, n_sweeps),
            self.target,
            (self.keys, before.state),
            self.dtype,
        )

        binds = np.array([capacity.can_bind(model, settings.capacity) for _, model in self.problems])
        full = chunk.full.any(axis=1) & binds
        if full.any() and not settings.fixed_capacity and settings.capacity < MAX_CAPACITY:
            larger = replace(settings, capacity=capacity.next_capacity(settings.capacity))
            state = capacity.grow(
                before.state, larger.capacity, isinstance(self.target.weights, StickWeights)
            )
            self.progress = replace(before, settings=larger, state=state)
            return
        after = replace(before, state=chunk.state, sweeps_done=before.sweeps_done + n_sweeps)
        self.progress = self._with_draws(after, chunk, n_sweeps // settings.thin, full) if warm else after

    def runs(self) -> list[Run]:
        now = self.progress
        joined = [
            draws.join([part.result() if isinstance(part, Future) else part for part in parts])
            for parts in now.draws
        ]
        self.progress = replace(now, draws=tuple((whole,) for whole in joined))
        return [
            Run(
                data=data,
                model=model,
                settings=now.settings,
                centre=self.units[i].centre,
                chain_keys=self.keys[i],
                sweeps_done=now.sweeps_done,
                draws=joined[i],
                acceptance={move: counts[i] for move, counts in now.acceptance.items()},
                capacity_reached=bool(now.capacity_reached[i]),
                state={name: np.asarray(values[i]) for name, values in _state_by_name(now.state).items()},
            )
            for i, (data, model) in enumerate(self.problems)
        ]

    def _with_draws(self, progress: Progress, chunk: Chunk, n_draws: int, full: np.ndarray) -> Progress:
        def of_dataset(i: int) -> Draws:
            return draws.to_draws(
                jax.tree.map(lambda leaf: leaf[i, :, :n_draws], chunk.snapshots), self.units[i]
            )

        return replace(
            progress,
            draws=tuple(
                (*parts, self._converter.submit(of_dataset, i)) for i, parts in enumerate(progress.draws)
            ),
            acceptance={
                move: progress.acceptance.get(move, 0) + np.asarray(counts, float)
                for move, counts in chunk.tally.items()
            },
            capacity_reached=progress.capacity_reached | full,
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

    def _compile(self, settings: Settings, state: State) -> Chunk:
        """Run no sweeps on one block. Otherwise every thread would compile the program for itself."""
        layout = self._plan(settings)
        with numerics(self.dtype), jax.default_device(layout.workers[0]):
            return self._program(settings, 0, 0)(*layout.first_block(self.target, (self.keys, state)))


def _state_by_name(state: State) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for name, value in state._asdict().items():
        parts = value._asdict() if isinstance(value, Components) else value
        named |= (
            {f"{name}.{key}": part for key, part in parts.items()}
            if isinstance(parts, dict)
            else {name: value}
        )
    return named


def _state_from_names(named: dict[str, np.ndarray]) -> State:
    fields: dict[str, Any] = {}
    for path, values in named.items():
        name, _, key = path.partition(".")
        fields[name] = fields.get(name, {}) | {key: values} if key else values
    fields["components"] = Components(**fields["components"])
    return State(**fields)
