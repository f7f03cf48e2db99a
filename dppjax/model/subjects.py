"""The model of subjects with several rows: what it can hold, and its defaults. See docs/subjects.md."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dppjax import checks
from dppjax.data import View, check_design
from dppjax.data.names import quote
from dppjax.data.subjects import MOST_EFFECTS, MOST_RESPONSES, Basis, Subjects
from dppjax.errors import InputError
from dppjax.model.margins import Margin, window_of_rates, with_margin
from dppjax.model.model import Model
from dppjax.model.priors import Curves, NegativeBinomial, Slopes, Softmax, WeightsPrior
from dppjax.numerics.curves import Layout

RIDGE = 0.1  # rows' worth of pull on a subject's own curve, towards that of all the rows


class Sizes(NamedTuple):
    """A resolved `Curves`, for each response. Those of a count are on the log scale."""

    centre: Float[Any, " column"]
    reach: Float[Any, " column"]
    residual: Float[Any, " column"]
    effects: Float[Any, " column"]
    step: Float[Any, " column"]

    @classmethod
    def of(cls, prior: Curves, view: View) -> "Sizes":
        d = view.given.d
        window, is_count = checks.window(prior.window, d), np.isin(view.given.y_names, view.of_kind("count"))
        if (window[is_count] <= 0).any():
            raise InputError("Curves's window holds the rates of a count, so both its ends must be positive.")
        low, high = np.where(is_count, np.log(np.where(is_count, window.T, 1)), window.T)
        others = (
            checks.one_each(f"Curves's {name}", getattr(prior, name), d, "responses")
            for name in ("residual", "effects", "resolution")
        )
        return cls((low + high) / 2, (high - low) / 2, *others)


def by_subject(model: Model, rows: View) -> View:
    """The view whose units are the subjects."""
    owners, counts = rows.source.subjects, rows.of_kind("count")
    assert owners
    by_row = bool(counts) or bool(rows.observed.is_interval.any())
    _check_supported(model, rows, by_row)
    slopes = Slopes() if model.slopes == "auto" and rows.data.columns() else model.slopes
    columns, random = slopes.resolve(rows).covariates(rows) if isinstance(slopes, Slopes) else (), None
    if owners.random is not None:
        own = list(rows.data.columns(owners.random))
        if len(own) >= MOST_EFFECTS:
            raise InputError(
                f"There are {len(own)} random slopes, and the limit is {MOST_EFFECTS - 1}. Use fewer."
            )
        if own:
            check_design(rows.x[:, own], [rows.x_names[j] for j in own], intercept=True)
        random = Basis.of(rows.x, own)
    layout = Layout(
        tuple(name in counts for name in rows.y_names),
        1 + len(columns),
        len(random.columns) + 1 if random else 0,
        by_row,
    )
    return rows.of_subjects(
        Subjects(owners, Basis.of(rows.x, columns), random, layout, rows.exposure_places(rows.y_names))
    )


def _check_supported(model: Model, rows: View, by_row: bool) -> None:
    assert rows.source.subjects
    found = {
        "categorical responses, which any with two values are unless their kind is stated": rows.categories,
        "angles": rows.of_kind("angle"),
        'the kind "positive". Take its log in a formula': rows.of_kind("positive"),
        "ratings": rows.source.recording.ratings,
        "errors": rows.observed.errors is not None,
        "counts=. Repeat the rows": (rows.counts != 1).any(),
        f"over {MOST_RESPONSES} responses": rows.d > MOST_RESPONSES,
        "counts beyond a limit": rows.observed.is_interval[:, list(rows.places(rows.of_kind("count")))].any(),
        "random effects with counts or limits, which have no exact sum. Leave out one of them": by_row
        and rows.source.subjects.random is not None,
        "factors": isinstance(model.factors, int),
        "a stated prior in Slopes. State Model(curves=Curves(...))": isinstance(model.slopes, Slopes)
        and (model.slopes.covariance is not None or np.any(model.slopes.mean)),
    }
    for name in ("window", "variance", "resolution", "family", "rates"):
        found[f"Model({name}=...). State Model(curves=Curves(...))"] = getattr(model, name) is not None
    if unsupported := [name for name, is_found in found.items() if is_found]:
        raise InputError(f"A model of subjects cannot have {unsupported[0]}.")


def subject_parts(model: Model, view: View) -> tuple[Curves, WeightsPrior | None, Slopes | None]:
    """The curves' prior; the weights, unless they are a default `Dirichlet`; and the means' covariates."""
    subjects, rows, weights = view.subjects, view.rows, model.weights
    assert subjects
    varies = np.asarray(subjects.owners.varies(rows.x).any(axis=0))
    constant = [j for j in view.data.columns() if not varies[j]]
    if weights is None and constant and not isinstance(model.slopes, Slopes):
        weights = Softmax()
    if isinstance(weights, Softmax):
        weights = replace(weights, columns=constant) if weights.columns is None and constant else weights
        if varying := [view.x_names[j] for j in weights.covariates(view) if varies[j]]:
            raise InputError(
                f"{quote(varying[0])} varies within a subject, so it cannot drive the weights. "
                "Name others in Softmax(columns=...), or add its first value as a covariate."
            )
    columns = subjects.fixed.columns
    return _curves(model.curves or Curves(), view), weights, Slopes(columns=columns) if columns else None


def _curves(prior: Curves, view: View) -> Curves:
    rows, counts, found = view.rows, view.of_kind("count"), []
    assert view.subjects
    for name, y, exposure in zip(rows.y_names, rows.response.T, rows.exposures(rows.y_names).T, strict=True):
        if name in counts:
            found.append([window_of_rates(y, exposure), NegativeBinomial.variation, 1.0, 0.0])
            continue
        if len((margin := Margin.of(y, rows.counts)).values) < 2:
            raise InputError(
                f"The response {name} is constant, so the data give no scale for priors. Check it."
            )
        window, sd = with_margin(*margin.values[[0, -1]]), np.nanstd(y)
        step = np.clip(margin.rounding_step(), 3e-3 * sd, sd)
        found.append([window, sd / 4, sd / 2, step])
    defaults = zip(("window", "residual", "effects", "resolution"), zip(*found, strict=True), strict=True)
    return replace(prior, **{name: np.array(own) for name, own in defaults if getattr(prior, name) is None})  # type: ignore[arg-type]


def sketches(view: View, centres: Float[np.ndarray, " column"]) -> list[Float[np.ndarray, "subject term"]]:
    """For each response, each subject's own coefficients by ridge regression, less the window's centre."""
    assert view.subjects
    layout, found = view.subjects.layout, []
    for rows, is_count, centre in zip(
        layout.unpack(view.seen.T, centres), layout.is_count, centres, strict=True
    ):
        y = (np.log(rows.y + 0.5) - rows.marks if is_count else rows.y) - centre * rows.terms[0]
        squares = np.einsum("arn,brn->nab", rows.terms, rows.terms)
        products = np.einsum("arn,rn->na", rows.terms, y)
        ridge = RIDGE * np.eye(layout.n_terms)
        pooled = np.linalg.solve(squares.sum(axis=0) + ridge, products.sum(axis=0))
        found.append(np.linalg.solve(squares + ridge, (products + RIDGE * pooled)[..., None])[..., 0])
    return found
