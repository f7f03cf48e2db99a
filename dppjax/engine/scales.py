"""Choose the scale of each positive column, by the fit of a mixture with the Jacobian counted.

Skew alone cannot tell: a column is skewed too if a small group lies above a large one, and a logarithm would
then blur the groups. The choice is made once, before the chains run, and the posterior is given it.
"""

import warnings

import numpy as np
from jaxtyping import Float

from dppjax.data import Data, View
from dppjax.data.scales import NAMES, Scale
from dppjax.engine.problem import Problem
from dppjax.engine.search import Search, Shares, searched_rows
from dppjax.errors import DppjaxWarning, InputError
from dppjax.model.cautions import is_spike
from dppjax.model.defaults import resolve
from dppjax.model.margins import Margin
from dppjax.model.model import Model
from dppjax.model.priors import Slopes

MOST_ROWS, FEWEST_ROWS = 640, 20
ROW_PRICE = 0.15  # the most that each column's scale has to gain in log density, for each row

Choice = tuple[Scale | None, ...]


def with_scales(model: Model, view: View) -> View:
    if view.projection or view.subjects:
        return view
    apart = [view.given.y_names[j] for j in view.apart]
    if isinstance(model.scales, tuple):
        return view.divided(apart, model.scales)
    is_free = _is_free(model, view)
    options = [_options(view, j, is_free) for j in range(view.d)]
    chosen = (
        _best(model, view, options) if any(len(own) > 1 for own in options) else [own[0] for own in options]
    )
    return view.divided(apart, scales) if (scales := [own for own in chosen if own]) else view


def _is_free(model: Model, view: View) -> bool:
    """Stated priors and slopes would change their meaning with the scale."""
    stated = (
        model.variance,
        model.window,
        model.resolution,
        *(getattr(model.locations, name, None) for name in ("mean", "sd")),
    )
    only_weights = model.slopes is None or (model.weights and model.weights.uses_covariates)
    has_slopes = isinstance(model.slopes, Slopes) or (view.data.columns() and not only_weights)
    return model.scales == "auto" and all(own is None for own in stated) and not has_slopes


def _options(view: View, j: int, is_free: bool) -> list[Scale | None]:
    """The first needs no evidence."""
    name, observed = view.y_names[j], view.observed
    values, _ = margin = Margin.of(view.response[:, j], view.counts)
    if name in view.of_kind("positive"):
        if not values.any():
            raise InputError(f"The response {name} has no positive value. Leave it out.")
        return [Scale.of(name, values, power, True) for power in (NAMES if is_free else [0.0])]
    is_exact = observed.errors is None and not observed.is_interval[:, j].any()
    if not is_free or name in view.kinds or not is_exact or len(values) < 3 or values[0] < 0:
        return [None]
    if values[0] == 0 and not (is_spike(margin, 0) and (values % 1).any()):  # an ordinary value, or a count
        return [None]
    return [None, *(Scale.of(name, values, power, False) for power in NAMES if power < 1)]


def _best(model: Model, view: View, options: list[list[Scale | None]]) -> list[Scale | None]:
    """Search from the first options, and from those that suit a single normal law. Then improve on each."""
    y, chosen = _sample(view, options), [own[0] for own in options]
    (used,) = np.nonzero(np.ptp(y, axis=0) > 0)
    if len(y) < FEWEST_ROWS + view.d or not used.size:
        return chosen
    y, options = y[:, used], [options[j] for j in used]
    rivals = _Rivals(Model(covariance=model.covariance), [view.y_names[j] for j in used], y, options)
    first = best = tuple(own[0] for own in options)
    if (of_one := rivals.improved(first, np.ones((1, len(y))), is_diagonal=True)) != first:
        starts = first, of_one
        tried = [*starts, *(rivals.improved(own, rivals.fitted(own)[0]) for own in starts)]
        best = max(tried, key=lambda own: rivals.fitted(own)[1])
    for j, scale in zip(used, best, strict=True):
        chosen[j] = scale
    return chosen


def _sample(view: View, options: list[list[Scale | None]]) -> Float[np.ndarray, "row d"]:
    """Even rows. A blank, a zero that would be a mass, or a far outlier takes another value."""
    y, generator = view.response[view.even_units(MOST_ROWS)], np.random.default_rng(0)
    for column, own in zip(y.T, options, strict=True):
        is_gap = np.isnan(column) | ((column == 0) & (own[-1] is not None))
        if len(own) > 1 and not is_gap.all():
            low, high = Margin.of(column[~is_gap], np.ones((~is_gap).sum(), int)).fences()
            is_gap |= (column < low) | (column > high)
        column[is_gap] = 1 if is_gap.all() else generator.choice(column[~is_gap], is_gap.sum())
    return y


class _Rivals:
    """Skew that is not worth a component divides no group, so a change of scales pays for one at least."""

    def __init__(
        self, model: Model, names: list[str], y: Float[np.ndarray, "row d"], options: list[list[Scale | None]]
    ) -> None:
        self._model, self._names, self._y, self._options = model, names, y, options
        self._fitted: dict[Choice, tuple[Shares, float]] = {}
        self._of_component = (len(names) + 1) * (len(names) + 2) / 2 * np.log(len(y)) / 2  # as in BIC

    def fitted(self, choice: Choice) -> tuple[Shares, float]:
        """The shares of the best mixture that the search finds, and its log evidence in the user's units."""
        if choice not in self._fitted:
            with warnings.catch_warnings(action="ignore", category=DppjaxWarning):
                view = View.of(Data(dict(zip(self._names, self._y.T, strict=True)), kinds="real"))
                view = view.divided((), [own._replace(has_zeros=False) for own in choice if own])
                problem = Problem.of(view, resolve(self._model, view), "float64")
            shares = (search := Search(problem)).best()[0]
            log_evidence = search.log_evidence(shares) + problem.scales.log_jacobian
            price = self._price(choice) and max(self._price(choice), self._of_component)
            self._fitted[choice] = shares[:, searched_rows(view).argsort()], log_evidence - price
        return self._fitted[choice]

    def improved(self, choice: Choice, shares: Shares, is_diagonal: bool = False) -> Choice:
        """One column at a time, with the rows' shares held."""
        mask = np.eye(len(choice)) if is_diagonal or self._model.covariance == "diagonal" else 1
        places = {(j, own): None for j, each in enumerate(self._options) for own in each}
        values = np.transpose([own.forward(self._y[:, j]) if own else self._y[:, j] for j, own in places])
        slopes = [
            own.slope(self._y[:, j]) if own else np.ones(len(values)) for j, own in places
        ] / values.std(axis=0)[:, None]
        steps = np.array([Margin.of(own, np.ones(len(own), int)).rounding_step() for own in self._y.T])
        rounding = shares @ (steps[[j for j, _ in places]] * slopes.T) ** 2 / 12
        counts, values = shares.sum(axis=1) + 1e-9, (values - values.mean(axis=0)) / values.std(axis=0)
        residuals = values - (shares @ values / counts[:, None])[:, None]
        scatters = (shares[..., None] * residuals).mT @ residuals + (rounding + 1e-6)[..., None] * np.eye(
            len(places)
        )
        counts, scatters = counts + len(choice), scatters + len(choice) * scatters.sum(axis=0) / len(values)
        index, log_jacobians = {key: i for i, key in enumerate(places)}, np.log(slopes).sum(axis=1)

        def score(choice: Choice) -> float:
            own = [index[key] for key in enumerate(choice)]
            log_dets = np.linalg.slogdet(mask * scatters[:, own][:, :, own])[1]
            return (
                log_jacobians[own].sum()
                - counts @ log_dets / 2 * len(values) / counts.sum()
                - self._price(choice)
            )

        for j, each in [*enumerate(self._options)] * 2:
            choice = max(((*choice[:j], own, *choice[j + 1 :]) for own in each), key=score)
        return choice

    def _price(self, choice: Choice) -> float:
        changed = sum(own != each[0] for own, each in zip(choice, self._options, strict=True))
        return changed * min(ROW_PRICE * len(self._y), self._of_component)
