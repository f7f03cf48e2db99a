"""The functions that users call. They check their arguments, and leave the work to the layers below."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, get_args

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from dppjax import checks
from dppjax.data import Data, as_data
from dppjax.data.limits import MAX_DIMENSION
from dppjax.engine import loop, storage
from dppjax.engine.budget import Lengths
from dppjax.engine.capacity import check_capacity, first_capacity
from dppjax.engine.clock import Bar, Clock
from dppjax.engine.problem import Problem
from dppjax.engine.run import Aim
from dppjax.engine.scales import with_scales
from dppjax.engine.size import MOST_ORDINARY
from dppjax.engine.storage import PathLike
from dppjax.engine.subsamples import Subsamples
from dppjax.errors import InputError, library
from dppjax.fit import Fit, fits_from
from dppjax.model.defaults import resolve
from dppjax.model.factors import view_for
from dppjax.model.model import Model
from dppjax.numerics.host import one_blas_thread
from dppjax.posterior.grouping.cut import SEPARATION, Cut
from dppjax.posterior.grouping.ladder import Ladder
from dppjax.posterior.stages import Deferred
from dppjax.report import comparison

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm


def run_chains(
    key: PRNGKeyArray | int,
    data: Any,
    *,
    model: Model | None = None,
    n_chains: int | None = None,
    n_warmup: int | None = None,
    n_draws: int | None = None,
    thin: int | None = None,
    min_ess: int | None = None,
    until: Aim | None = None,
    max_seconds: float | None = None,
    capacity: int | None = None,
    dtype: Any = "float32",
    progress: bool = True,
    checkpoint: PathLike | None = None,
) -> Fit:
    """Sample the posterior of a mixture with many chains at once, on every core or device.

    Args:
        key: A JAX key, or an integer seed. On the same CPU, the same key gives the same draws.
        data: The responses, of shape (n,) or (n, d), or a `Data`.
        model: The priors. Those left out are chosen from the data.
        n_chains: The default is 32 for one column and 16 for more, and may fall to 4 if sweeps are slow.
        n_warmup: Sweeps that each chain discards, and during which step sizes adapt. If `n_draws` is left out
            too, warm-up lasts until the chains have forgotten their starts.
        n_draws: Draws that each chain keeps. By default the run goes on until what it aims at has
            settled, or until its budget is spent, and it keeps a few hundred.
        thin: Sweeps for each kept draw. The default is 1 if `n_draws` is given.
        min_ess: The effective draws that K and each other checked quantity need. The default is 400, and more
            where they are cheap.
        until: What the run waits for, and its verdict covers. "groups" goes on for the density and K only
            while that is cheap, and leaves a long table's chains until an answer needs them. "components"
            means K and the hyperparameters, and is the default with `n_draws` or `min_ess`.
        max_seconds: Ends the run after about so long, with draws and ready to `extend`. Compiling and the
            groups' subsamples count, and cannot be cut short. So does the search for factors, which
            reads fewer rows if it must. The draws then depend on the machine's speed.
        capacity: Fixes the most components that a chain can hold. By default it grows as needed.
        dtype: "float32" or "float64".
        progress: Whether to show a progress bar, or a few lines where there is no terminal.
        checkpoint: A file to save the fit to after each chunk of sweeps. `load(path).resume()` finishes it.

    Example:
        >>> fit = run_chains(0, dppjax.load_galaxy())
        >>> fit.posterior_k()
    """
    if until is None:
        until = "groups" if n_draws is None and min_ess is None else "components"
    clock = Clock(max_seconds)
    problem = _problem(data, model, _float_type(dtype), clock.limit)
    lengths = _lengths(until, n_chains, n_warmup, n_draws, thin, min_ess)
    sample = partial(loop.sample, key, [problem], lengths, capacity)
    if until == "components":
        return fits_from(sample, progress, checkpoint, clock)[0]
    ladder = Ladder(Subsamples.ahead_of(key, problem, capacity))

    def fit_all_rows(clock: Clock) -> Fit:
        return fits_from(sample, progress, checkpoint, clock, ladder, ladder.climb)[0]

    # Any of these options is about the chains over all the rows. Several hosts must run those together.
    is_asked = any(own is not None for own in (*lengths[:-1], capacity, checkpoint, max_seconds))
    is_asked |= jax.process_count() > 1
    if is_asked or not ladder.stands_alone or problem.view.n <= MOST_ORDINARY:
        return fit_all_rows(clock)
    fit = Fit(Deferred(ladder, lambda: fit_all_rows(Clock())._answers))
    with closing(Bar(checks.flag("progress", progress), Clock())) as bar, ladder.subsamples.shown_on(bar):
        fit.groups()
    return fit


def run_replicates(
    key: PRNGKeyArray | int,
    datasets: Any,
    *,
    model: Model | Sequence[Model] | None = None,
    n_chains: int | None = None,
    n_warmup: int | None = None,
    n_draws: int | None = None,
    thin: int | None = None,
    min_ess: int | None = None,
    until: Aim | None = None,
    max_seconds: float | None = None,
    capacity: int | None = None,
    dtype: Any = "float32",
    progress: bool = True,
) -> list[Fit]:
    """Fit many data sets, or one data set under many models, in one vectorised program.

    Data sets may differ in size, and models in any number. Those that differ in their parts, or in their
    number of columns, run one group after another. The other arguments are those of `run_chains`. Each
    data set stops by itself, within its share of the budget. `until` is "components" by default, since
    groups are judged one data set at a time, which can take longer than the sampling.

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
    problems, dtype, clock = [], _float_type(dtype), Clock(max_seconds)
    lengths = _lengths("components" if until is None else until, n_chains, n_warmup, n_draws, thin, min_ess)
    for index, pair in enumerate(zip(datasets, models, strict=True)):
        try:
            problems.append(_problem(*pair, dtype, clock.limit and clock.limit / len(datasets)))
        except InputError as error:
            raise InputError(f"In replicate {index}: {error}") from None
    return fits_from(partial(loop.sample, key, problems, lengths, capacity), progress, None, clock)


def run_each_k(
    key: PRNGKeyArray | int,
    data: Any,
    n_components: Iterable[int] = range(1, 7),
    *,
    model: Model | None = None,
    **options: Any,
) -> dict[str, Fit]:
    """Fit each stated number of components, in one batch. `compare` takes the result, and tabulates it.

    The fits are named "K=1", "K=2" and so on. The other arguments are those of `run_replicates`.
    """
    if not isinstance(n_components, Iterable) or not (numbers := list(n_components)):
        raise InputError(f"n_components is {n_components!r}; pass several numbers, such as range(1, 7).")
    models = [replace(_checked(model), n_components=number) for number in numbers]
    fits = run_replicates(key, [as_data(data)], model=models, **options)
    return {f"K={number}": fit for number, fit in zip(numbers, fits, strict=True)}


def sampler(
    data: Any,
    model: Model | None = None,
    *,
    n_warmup: int = 0,
    capacity: int | None = None,
    dtype: Any = "float32",
) -> SamplingAlgorithm:
    """One chain as pure functions to `jit`, `vmap` and `scan`: `init(key)` and `step(key, state)`.

    `step` returns the next state, which is opaque, and an `Info` with the draw in the data's units. A
    chain's first `n_warmup` steps search for the modes and adapt the step sizes, so discard their draws. The
    capacity is fixed, so watch `info.at_capacity`.
    """
    from dppjax.engine.pure import init_and_step

    algorithm = library("blackjax.base", "dppjax.sampler").SamplingAlgorithm
    dtype, n_warmup = _float_type(dtype), checks.whole_number("n_warmup", n_warmup, minimum=0)
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise InputError(
            "dtype is float64, which your own loop needs too; work inside `with jax.enable_x64(True):`."
        )
    data, model = as_data(data), model or Model()
    if isinstance(model, Model):
        if data.d > MAX_DIMENSION or isinstance(model.factors, int):
            raise InputError(
                f"sampler takes no factors, and so at most {MAX_DIMENSION} columns. Pass it the "
                "`factors.scores` of a fit."
            )
        model = replace(model, factors=None, scales=None if model.scales == "auto" else model.scales)
    view, model, target, scales = _problem(data, model, dtype)
    if view.nonlinear:
        raise InputError("sampler takes only rows of real and categorical columns. Use run_chains.")
    if capacity is None:
        capacity = first_capacity(model, view.d, is_roomy=True, n_rows=None)
    slots = check_capacity(capacity, model)
    return algorithm(*init_and_step(target, scales, slots, n_warmup))


def load(path: PathLike) -> Fit:
    """Open a fit that `Fit.save`, or a checkpoint, wrote."""
    return Fit(storage.load_run(path))


def compare(
    *fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    n_groups: int | None = None,
    separation: float = SEPARATION,
    sample_size: int | None = None,
) -> comparison.Comparison:
    """Compare fits of the same response by their groups, their clusters and their leave-one-out predictions.

    Args:
        fits: A dict from names to fits, a list of fits, or the fits as separate arguments. Unnamed ones are
            called "fit 0", "fit 1" and so on. They may use different covariates.
        n_groups, separation, sample_size: Choose each fit's groups, as in `Fit.groups`.
    """
    cut = Cut.of(separation, n_groups, sample_size)
    return comparison.compare({name: fit._answers.at_cut(cut) for name, fit in _by_name(fits).items()})


def _by_name(arguments: tuple[object, ...]) -> dict[str, Fit]:
    given = arguments[0] if len(arguments) == 1 and not isinstance(arguments[0], Fit) else arguments
    if isinstance(given, Mapping):
        pairs = [(str(name), fit) for name, fit in given.items()]
    else:
        pairs = [
            (f"fit {i}", fit) for i, fit in enumerate(given if isinstance(given, list | tuple) else [given])
        ]
    named = {}
    for name, fit in pairs:
        if not isinstance(fit, Fit):
            raise InputError(
                f"compare takes fits, but {name!r} is of type {type(fit).__name__}. "
                "Pass what run_chains or load returns, as in compare({'a': fit_a, 'b': fit_b})."
            )
        if name in named:
            raise InputError(f"Two fits are both named {name!r}. Give each its own name.")
        named[name] = fit
    if len(named) < 2:
        raise InputError(
            f"compare needs at least two fits, and got {len(named)}. For one, use fit.summary()."
        )
    return named


def _checked(model: Any) -> Model:
    if not isinstance(model, Model | None):
        raise InputError(
            f"model is {model!r}; pass a dppjax.Model, such as Model(locations=PowerExponential())."
        )
    return model or Model()


def _problem(data: Any, model: Any, dtype: str, max_seconds: float | None = None) -> Problem:
    model = _checked(model)
    view = view_for(model, as_data(data), max_seconds)
    with one_blas_thread():
        view = with_scales(model, view)
        return Problem.of(view, resolve(model, view), dtype)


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


def _lengths(until: Any, *given: Any) -> Lengths:
    minimums = {"n_chains": 1, "n_warmup": 0, "n_draws": 1, "thin": 1, "min_ess": 1}
    if not isinstance(until, str) or until not in get_args(Aim):
        raise InputError(f"until is {until!r}; pass 'groups' or 'components'.")
    numbers = (
        None if value is None else checks.whole_number(name, value, minimum=minimum)
        for (name, minimum), value in zip(minimums.items(), given, strict=True)
    )
    lengths = Lengths._make([*numbers, until])
    if lengths.min_ess and until == "groups":
        raise InputError("min_ess waits for the components, which until='groups' does not; pass one of them.")
    if lengths.n_draws and lengths.min_ess:
        raise InputError("n_draws fixes the length that min_ess would decide; pass one of them.")
    return lengths
