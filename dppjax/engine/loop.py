"""The run loop: plan the batches, advance each to its end, and save and warn on the way."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from dppjax import checks
from dppjax.diagnostics.traces import N_STARTS
from dppjax.engine import budget, doubts, storage
from dppjax.engine.batch import Batch
from dppjax.engine.capacity import check_capacity, first_capacity
from dppjax.engine.problem import Problem
from dppjax.engine.run import Run, Settings
from dppjax.engine.storage import PathLike
from dppjax.numerics import keys


class Stopped(KeyboardInterrupt):
    """Ctrl-C, with the runs as their last whole chunk left them."""

    def __init__(self, runs: list[Run]) -> None:
        self.runs = runs


def sample(
    key: Any,
    problems: Sequence[Problem],
    lengths: budget.Lengths,
    capacity: int | None,
    progress: bool,
    checkpoint: PathLike | None,
) -> list[Run]:
    groups: dict[Any, list[int]] = {}
    for index, problem in enumerate(problems):
        groups.setdefault(problem.kind, []).append(index)
    # All checks come before any compilation.
    keys.host_words(key)
    checks.flag("progress", progress)
    batches = {tuple(indices): Batch([problems[i] for i in indices]) for indices in groups.values()}
    plans = [_settings(batch, len(problems), lengths, capacity) for batch in batches.values()]

    with _bar(progress, desc="compiling", bar_format="{desc}", leave=False):
        for (indices, batch), settings in zip(batches.items(), plans, strict=True):
            chain_keys = np.stack([keys.derive(key, keys.CHAINS, i, settings.n_chains) for i in indices])
            start_keys = np.stack([keys.derive(key, keys.STARTS, i, N_STARTS) for i in indices])
            batch.begin(settings, chain_keys, start_keys)
    return _finish(batches, progress, checkpoint)


def go_on(run: Run, extra_draws: int, progress: bool, checkpoint: PathLike | None) -> list[Run]:
    """Finish a run, and add draws to it."""
    batch = Batch([Problem.of(run.data, run.model, run.settings.dtype)])
    run = replace(run, settings=replace(run.settings, n_draws=run.settings.n_draws + extra_draws))
    budget.check_fits(batch.size, run.settings, 1)
    batch.restore(run)
    return _finish({(0,): batch}, progress, checkpoint)


def _settings(batch: Batch, n_problems: int, lengths: budget.Lengths, capacity: int | None) -> Settings:
    group, size = batch.problems, max(problem.size for problem in batch.problems)
    if capacity is None:
        cheap = size.plain and size.work * len(group) < 50
        slots = max(first_capacity(problem.model, size.d, cheap) for problem in group)
    else:
        slots = max(check_capacity(capacity, problem.model) for problem in group)
    filled = budget.default_lengths(size, n_problems, *lengths)
    settings = Settings(*filled, batch.dtype, slots, capacity is not None)
    budget.check_fits(size, settings, len(group))
    return settings


def _bar(shown: bool, **options: Any) -> Any:
    from tqdm import tqdm

    return tqdm(disable=not shown or jax.process_index() > 0, file=sys.stderr, **options)


def _finish(batches: dict[tuple[int, ...], Batch], progress: bool, checkpoint: PathLike | None) -> list[Run]:
    def collect() -> list[Run]:
        runs = {
            i: run for group, batch in batches.items() for i, run in zip(group, batch.runs(), strict=True)
        }
        if checkpoint is not None and jax.process_index() == 0:
            storage.save(runs[0], checkpoint)
        return [runs[i] for i in sorted(runs)]

    try:
        total = sum(batch.sweeps_left for batch in batches.values())
        with _bar(progress, total=total, desc="sampling", unit=" sweeps", mininterval=0.5) as bar:
            for batch in batches.values():
                while (left := batch.sweeps_left) > 0:
                    batch.advance()
                    bar.update(left - batch.sweeps_left)
                    if checkpoint is not None and batch.sweeps_left:
                        collect()
    except KeyboardInterrupt:
        raise Stopped(collect()) from None
    runs = collect()
    doubts.warn_if_full(runs)
    doubts.warn_if_unconverged(runs)
    return runs
