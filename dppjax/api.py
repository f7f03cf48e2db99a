"""The functions that run chains."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from chex import PRNGKey

from dppjax.data import Data, as_data
from dppjax.engine import budget, keys
from dppjax.engine.batch import Batch
from dppjax.engine.capacity import check_capacity, first_capacity
from dppjax.engine.pure import init_and_step
from dppjax.engine.run import N_STARTS, Run, Settings
from dppjax.errors import CapacityWarning, InputError, warn
from dppjax.model import checks
from dppjax.model.defaults import resolve
from dppjax.model.model import Model
from dppjax.model.scaling import standardise
from dppjax.posterior import Fit, diagnostics, storage

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

Path = str | PathLike[str]
MAX_SWEEPS = 2**31 - 1


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run. `fits` holds what was done, and `resume()` finishes each; `fit` is the first."""

    def __init__(self, fits: Sequence[Fit]) -> None:
        super().__init__("The finished chunks are in this exception's `fit`, and `fit.resume()` goes on.")
        self.fits, self.fit = list(fits), fits[0]


def run_chains(
    key: PRNGKey,
    data: Any,
    *,
    model: Model | None = None,
    n_chains: int | None = None,
    n_warmup: int | None = None,
    n_draws: int | None = None,
    thin: int | None = None,
    capacity: int | None = None,
    dtype: Any = "float32",
    progress: bool = True,
    checkpoint: Path | None = None,
) -> Fit:
    """Sample the posterior of a mixture with many chains at once, on every core or device.

    Args:
        key: A JAX key. The same key gives the same draws.
        data: The responses, of shape (n,) or (n, d), or a `Data`.
        model: The priors. Those left out are chosen from the data.
        n_chains: The default is 64 for small data, and falls to 4 as sweeps get dearer.
        n_warmup: Sweeps that each chain discards, and during which step sizes adapt.
        n_draws: Draws that each chain keeps.
        thin: Sweeps for each kept draw. The default is 1 if `n_draws` is given.
        capacity: Fixes the most components that a chain can hold. By default it grows as needed.
        dtype: "float32" or "float64".
        progress: Whether to show a progress bar.
        checkpoint: A file to save the fit to after each chunk of sweeps. `load(path).resume()` finishes it.

    Example:
        >>> fit = run_chains(jax.random.key(0), dppjax.load_galaxy())
        >>> fit.posterior_k()
    """
    lengths = (n_chains, n_warmup, n_draws, thin)
    return _run(key, [_problem(data, model)], lengths, capacity, dtype, progress, checkpoint)[0]


def run_replicates(
    key: PRNGKey,
    datasets: Any,
    *,
    model: Model | Sequence[Model] | None = None,
    n_chains: int | None = None,
    n_warmup: int | None = None,
    n_draws: int | None = None,
    thin: int | None = None,
    capacity: int | None = None,
    dtype: Any = "float32",
    progress: bool = True,
) -> list[Fit]:
    """Fit many data sets, or one data set under many models, in one vectorised program.

    Data sets may differ in size, and models in any number. Those that differ in their parts, or in their
    number of columns, run one group after another. The other arguments are those of `run_chains`; the
    default run is shorter.

    Args:
        datasets: A list of data sets. With a list of models, it may also be a single data set.
        model: One model for all, or a list with one for each data set.
    """
    models = list(model) if isinstance(model, list | tuple) else None
    datasets = _listed(datasets, None if models is None else len(models))
    if models is None:
        models = [model] * len(datasets)  # type: ignore[list-item]
    elif len(datasets) == 1:
        datasets = [as_data(datasets[0])] * len(models)
    if not datasets or len(models) != len(datasets):
        raise InputError(
            f"There are {len(datasets)} datasets and {len(models)} models; pass at least one data set, "
            "and one model for all or one for each."
        )
    problems = []
    for index, pair in enumerate(zip(datasets, models, strict=True)):
        try:
            problems.append(_problem(*pair))
        except InputError as error:
            raise InputError(f"In replicate {index}: {error}") from None
    return _run(key, problems, (n_chains, n_warmup, n_draws, thin), capacity, dtype, progress, None)


def sampler(
    data: Any,
    model: Model | None = None,
    *,
    n_warmup: int = 0,
    capacity: int | None = None,
    dtype: Any = "float32",
) -> SamplingAlgorithm:
    """One chain as pure functions to `jit`, `vmap` and `scan`: `init(key)` and `step(key, state)`.

    `step` returns the next state, which is opaque, and an `Info` with the draw in the data's units. Step
    sizes adapt during a chain's first `n_warmup` steps. The capacity is fixed, so watch `info.at_capacity`.
    """
    from blackjax.base import SamplingAlgorithm

    data, model = _problem(data, model)
    dtype, n_warmup = _float_type(dtype), checks.whole_number("n_warmup", n_warmup, minimum=0)
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise InputError(
            "dtype is float64, which your own loop needs too; work inside `with jax.enable_x64(True):`."
        )
    slots = first_capacity(model, data.d, cheap=True) if capacity is None else check_capacity(capacity, model)
    return SamplingAlgorithm(*init_and_step(data, model, slots, n_warmup, dtype))  # type: ignore[arg-type]


def load(path: Path) -> Fit:
    """Open a fit that `Fit.save`, or a checkpoint, wrote."""
    return Fit(storage.load_run(path))


def continue_run(run: Run, extra_draws: int, *, progress: bool, checkpoint: Path | None) -> Fit:
    """Behind `Fit.extend` and `Fit.resume`."""
    if checkpoint is not None:
        storage.check_writable(checkpoint)
    batch = Batch([(run.data, run.model)], run.chain_keys[None], run.settings.dtype)
    batch.restore(run, _checked_total(replace(run.settings, n_draws=run.settings.n_draws + extra_draws)))
    return _finish({(0,): batch}, progress, checkpoint)[0]


def _problem(data: Any, model: Any) -> tuple[Data, Model]:
    if not isinstance(model, Model | None):
        raise InputError(
            f"model is {model!r}; pass a dppjax.Model, such as Model(locations=PowerExponential())."
        )
    data = as_data(data)
    return data, resolve(model or Model(), data)


def _listed(datasets: Any, n_models: int | None) -> list[Any]:
    """Beside a list of models, an array is a single data set unless it has a row for each model."""
    if isinstance(datasets, dict):
        raise InputError("datasets is a dict; pass a list, such as list(datasets.values()).")
    single = isinstance(datasets, Data) or hasattr(datasets, "columns") or not isinstance(datasets, Iterable)
    if not single and not (hasattr(datasets, "shape") and n_models not in (None, len(datasets))):
        items = list(datasets)
        if not items or isinstance(items[0], Data) or np.ndim(items[0]):
            return items
    if n_models is None:
        raise InputError(
            "datasets is a single data set; pass a list of them or a list of models, or use run_chains."
        )
    return [datasets]


def _float_type(dtype: Any) -> str:
    try:
        name = np.dtype(dtype or "").name
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise InputError(f"dtype is {dtype!r}; pass 'float32' or 'float64'.")
    return name


def _checked_total(settings: Settings) -> Settings:
    if (total := settings.n_warmup + settings.n_draws * settings.thin) > MAX_SWEEPS:
        raise InputError(
            f"n_warmup + n_draws × thin is {total:,}, and the limit is {MAX_SWEEPS:,}; use more chains."
        )
    return settings


def _run(
    key: PRNGKey,
    problems: list[tuple[Data, Model]],
    lengths: tuple[int | None, ...],
    capacity: int | None,
    dtype: Any,
    progress: bool,
    checkpoint: Path | None,
) -> list[Fit]:
    dtype, progress = _float_type(dtype), checks.flag("progress", progress)
    keys.key_words(key)
    minimums = {"n_chains": 1, "n_warmup": 0, "n_draws": 1, "thin": 1}
    lengths = tuple(
        None if value is None else checks.whole_number(name, value, minimum=minimum)
        for (name, minimum), value in zip(minimums.items(), lengths, strict=True)
    )
    if checkpoint is not None:
        storage.check_writable(checkpoint)

    # All checks come before any compilation.
    plans = {}
    for indices in _groups(problems, dtype):
        group = [problems[i] for i in indices]
        size = max(budget.Size.of(model, data) for data, model in group)
        filled = budget.default_lengths(size, len(problems), *lengths)
        if capacity is None:
            cheap = size.plain and size.work * len(group) < 50
            slots = max(first_capacity(model, data.d, cheap) for data, model in group)
        else:
            slots = max(check_capacity(capacity, model) for _, model in group)
        plans[indices] = _checked_total(Settings(*filled, dtype, slots, capacity is not None))
        budget.check_memory(size, plans[indices], len(group))

    batches = {}
    for indices, settings in plans.items():
        chain_keys = np.stack([keys.derive(key, keys.CHAINS, i, settings.n_chains) for i in indices])
        batches[indices] = Batch([problems[i] for i in indices], chain_keys, dtype)
    with _bar(progress, desc="compiling", bar_format="{desc}", leave=False):
        for indices, batch in batches.items():
            batch.begin(
                plans[indices], np.stack([keys.derive(key, keys.STARTS, i, N_STARTS) for i in indices])
            )
    return _finish(batches, progress, checkpoint)


def _groups(problems: list[tuple[Data, Model]], dtype: str) -> list[tuple[int, ...]]:
    """The problems that can share a compiled program: those alike in all but their numbers and length."""
    groups: dict[Any, list[int]] = {}
    for index, (data, model) in enumerate(problems):
        target, _ = standardise(model, data, data.n, dtype)
        leaves, structure = jax.tree.flatten(target._replace(rows=None))  # type: ignore[arg-type]
        kind = (structure, *(leaf.shape for leaf in leaves))
        groups.setdefault(kind, []).append(index)
    return [tuple(indices) for indices in groups.values()]


def _bar(shown: bool, **options: Any) -> Any:
    from tqdm import tqdm

    return tqdm(disable=not shown or jax.process_index() > 0, file=sys.stderr, **options)


def _finish(batches: dict[tuple[int, ...], Batch], progress: bool, checkpoint: Path | None) -> list[Fit]:
    def collect() -> list[Run]:
        runs = {
            i: run for indices, batch in batches.items() for i, run in zip(indices, batch.runs(), strict=True)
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
                    if left == batch.sweeps_left:
                        bar.set_postfix(capacity=batch.progress.settings.capacity)
                    if checkpoint is not None and batch.sweeps_left:
                        collect()
    except KeyboardInterrupt:
        raise Interrupted([Fit(run) for run in collect()]) from None
    runs = collect()
    _warn_if_full(runs)
    diagnostics.warn_if_unconverged(runs)
    return [Fit(run) for run in runs]


def _warn_if_full(runs: list[Run]) -> None:
    full = [run for run in runs if run.capacity_reached]
    if not full:
        return
    settings = full[0].settings
    where = f" in {len(full)} of {len(runs)} fits" if len(runs) > 1 else ""
    remedy = (
        "Raise `capacity`, or leave it out so that it grows as needed."
        if settings.fixed_capacity
        else "That is the largest there is: transform the response, or use a prior with fewer components."
    )
    warn(
        f"Chains reached the capacity of {settings.capacity} components{where}, which cuts off the "
        f"posterior of K. {remedy}",
        CapacityWarning,
    )
