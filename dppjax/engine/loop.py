"""The run loop: plan the batches, advance each to its end, and save and warn on the way."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from dppjax.data import Data, View
from dppjax.diagnostics.traces import N_STARTS
from dppjax.engine import budget, stopping, storage
from dppjax.engine.batch import Batch
from dppjax.engine.capacity import capacity_for_rows, check_capacity, first_capacity, slots_for_length
from dppjax.engine.clock import Bar, Clock
from dppjax.engine.problem import Problem
from dppjax.engine.run import Run, Settings
from dppjax.engine.size import Size
from dppjax.engine.storage import PathLike
from dppjax.errors import InputError, warn
from dppjax.model.defaults import resolve
from dppjax.model.model import Model, n_located
from dppjax.numerics import host, keys

CHEAP_BATCH = 50  # the work of a sweep of all the data sets, below which spare slots cost less than compiling
Batches = dict[tuple[int, ...], Batch]  # by the positions of their data sets in the call


class Oversight(NamedTuple):
    """How a call is watched. None of it is saved with a run."""

    progress: bool
    checkpoint: PathLike | None
    clock: Clock
    judge: stopping.Judge
    prelude: Callable[[Bar], Any] = lambda bar: None  # work to do while the sweep compiles


class Stopped(KeyboardInterrupt):
    """Ctrl-C, with the runs as their last whole chunk left them."""

    def __init__(self, runs: list[Run]) -> None:
        self.runs = runs


def sample(
    key: Any,
    problems: Sequence[Problem],
    lengths: budget.Lengths,
    capacity: int | None,
    oversight: Oversight,
) -> list[Run]:
    groups: dict[Any, list[int]] = {}
    for index, problem in enumerate(problems):
        groups.setdefault(problem.kind, []).append(index)
    # All checks come before any compilation.
    keys.host_words(key)
    plans = [
        settings_for([problems[i] for i in group], problems, lengths, capacity) for group in groups.values()
    ]

    batches, (progress, checkpoint, clock, judge, prelude) = {}, oversight
    with closing(Bar(progress, clock)) as bar:
        for group, settings in zip(groups.values(), plans, strict=True):
            chain_keys = np.stack([keys.derive(key, keys.CHAINS, i, settings.n_chains) for i in group])
            start_keys = np.stack([keys.derive(key, keys.STARTS, i, N_STARTS) for i in group])
            batch = Batch([problems[i] for i in group], settings, bar.compiling, clock, judge)
            batches[tuple(group)] = batch
            batch.begin(chain_keys, start_keys)
        host.load_libraries()  # Python is idle until the sweep has loaded
        return _finish(batches, bar, checkpoint, prelude)


def go_on(run: Run, extra_draws: int, oversight: Oversight) -> list[Run]:
    """Finish a run, and add draws to it."""
    problem, run = Problem.of(run.view, run.model, run.settings.dtype), run.extended(extra_draws)
    budget.check_fits(problem.size, run.settings, 1)
    progress, checkpoint, clock, judge, prelude = oversight
    with closing(Bar(progress, clock)) as bar:
        batch = Batch([problem], run.settings, bar.compiling, clock, judge)
        batch.restore(run)
        return _finish({(0,): batch}, bar, checkpoint, prelude)


def compile_usual(n: int, d: int) -> None:
    """The program of a default fit of so many rows and columns, by running one sweep of it."""
    view = View.of(Data(np.random.default_rng(0).normal(size=(n, d))))
    problem = Problem.of(view, resolve(Model(), view), "float32")
    lengths = budget.Lengths(None, 0, 1, None, None, "groups")
    sample(0, [problem], lengths, None, Oversight(False, None, Clock(), lambda *_: False))


def settings_for(
    group: Sequence[Problem], problems: Sequence[Problem], lengths: budget.Lengths, capacity: int | None
) -> Settings:
    largest = max(group, key=lambda problem: problem.size)
    size = Size.covering(problem.size for problem in group).for_aim(lengths.until)
    if capacity is None:
        is_roomy = lengths.until == "groups" or (size.plain and size.work * len(group) < CHEAP_BATCH)
        slots = max(
            first_capacity(own.model, n_located(own.model, own.view), is_roomy, own.view.total)
            for own in group
        )
        slots = capacity_for_rows(largest, max(slots, slots_for_length(size, lengths.until)))
    else:
        slots = max(check_capacity(capacity, problem.model) for problem in group)
    most_work = max(problem.size.for_aim(lengths.until).work for problem in problems)
    settings = budget.plan(size, len(problems), most_work, lengths, slots)
    settings = replace(settings, dtype=largest.target.dtype, fixed_capacity=capacity is not None)
    budget.check_fits(size, settings, len(group))
    return settings


def _finish(
    batches: Batches, bar: Bar, checkpoint: PathLike | None, prelude: Callable[[Bar], Any]
) -> list[Run]:
    faults: set[str] = set()

    def collect() -> list[Run]:
        runs = {
            i: run for group, batch in batches.items() for i, run in zip(group, batch.runs(), strict=True)
        }
        if checkpoint is not None and jax.process_index() == 0:
            try:
                storage.save(runs[0], checkpoint)
            except InputError as error:
                if str(error) not in faults:
                    faults.add(str(error))
                    warn(f"The checkpoint was not written. The run goes on, and will try again. {error}")
        return [runs[i] for i in sorted(runs)]

    try:
        prelude(bar)
        for batch in batches.values():
            while batch.unfinished:
                batch.advance()
                bar.show([now.run for other in batches.values() for now in other.progress])
                if checkpoint is not None and batch.unfinished:
                    collect()
    except KeyboardInterrupt:
        raise Stopped(collect()) from None
    return collect()
