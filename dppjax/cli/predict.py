"""`dppjax predict`."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

import dppjax
from dppjax.cli import folder, tables
from dppjax.cli.recording import by_column
from dppjax.data import View
from dppjax.data.column import Level
from dppjax.data.files.cells import is_as_read
from dppjax.data.names import Names, find_name, match_name
from dppjax.data.table import as_table, complete_rows
from dppjax.errors import DppjaxWarning, InputError
from dppjax.files import write_file
from dppjax.fit import Fit
from dppjax.posterior.grouping.cut import Cut


def run(options: argparse.Namespace) -> None:
    out = None if options.out is None else Path(options.out).expanduser()
    if out is not None and out.exists() and not out.is_file():
        raise InputError(
            f"{out} is a folder or a device. Give --out the name of a CSV file, or leave it out."
        )
    if out is not None and os.path.lexists(out) and not options.overwrite:
        raise InputError(f"{out} already exists. Give another --out, or add --overwrite.")
    cut, fit = folder.cut_for(options), dppjax.load(folder.fit_path(options.fit))
    frame, rows = tables.read_rows(options, _codes(fit))
    view = View.of(fit.data)
    responses, covariates = view.y_coding.variables, view.x_coding.variables
    names: Sequence[str] = list(frame.columns)
    if not covariates and len(responses) == 1 and names == ["column_1"]:  # one number a line
        frame.columns = names = list(responses)
    names = Names(names)
    observed = [found for name in responses if (found := match_name(name, names))]
    fills = options.missing == "marginalize"
    needed = [
        find_name(name, names, options.file)
        for name in covariates or (() if fills and observed else responses)
    ]
    remedy = (
        "Fill them in, or add --missing drop to leave them blank, or --missing marginalize for responses."
    )
    usable = complete_rows(
        [as_table(frame, "frame", only=needed, max_columns=len(names))],
        "drop" if fills else options.missing,
        remedy,
    )

    results = _predictions(fit, frame, usable, options.level) if covariates and fit.data.d else {}
    if observed and (fills or len(observed) == len(responses)):
        seen = frame[observed].notna()
        is_enough = seen.any(axis=1) if fills or view.source.marginalizes else seen.all(axis=1)
        usable_y, has_all = usable & is_enough.to_numpy(), len(observed) == len(responses)
        results |= _clusters(fit, frame, usable_y, cut, has_all, options)
        if usable_y.any():
            found = fit.unusual(*_new_rows(fit, frame[usable_y], options))
            results |= {"share_less_likely": found["share"].round(5), "most_unusual": found["column"]}
    if (fills or options.errors) and observed:
        results |= _filled(fit, frame[usable], options)
    rows = tables.with_results(rows, results)
    if out is None:
        sys.stdout.write(tables.to_csv(rows).replace("\r\n", "\n"))
    else:
        write_file(out, tables.to_csv_file(rows))


def _predictions(
    fit: Fit, frame: pd.DataFrame, usable: Bool[np.ndarray, " n"], level: float
) -> dict[str, Any]:
    """The mean, median and interval of each response, given the covariates."""
    x, d = frame[usable], fit.data.d
    means = fit.predict(x).reshape(len(x), 1, d)
    quantiles = fit.predict_quantiles(x, (0.5, (1 - level) / 2, (1 + level) / 2)).reshape(len(x), 3, d)
    values = _spread(np.concatenate([means, quantiles], axis=1), usable, np.nan)
    return {
        f"{name}_{statistic}": values[:, i, j]
        for j, name in enumerate(fit.data.y_names)
        for i, statistic in enumerate(("mean", "median", "lower", "upper"))
    }


def _codes(fit: Fit) -> dict[str, Sequence[Level]]:
    """The categorical columns that have a level which reading would change."""
    levels = {**View.of(fit.data).x_coding.levels_of, **fit.data.categories}
    return {
        name: own
        for name, own in levels.items()
        if any(isinstance(level, str) and not is_as_read(level) for level in own)
    }


def _new_rows(fit: Fit, frame: pd.DataFrame, options: argparse.Namespace) -> tuple[Any, Any]:
    """The responses, with any errors that they have, and the covariates."""
    data, x = fit.data, frame if fit.data.x_names else None
    if not options.errors:
        return frame, x
    given: dict[str, Any] = {
        "errors": by_column(options, "errors", frame, list(data.y_names)),
        "missing": "marginalize",
    }
    if formula := View.of(data).source.formula:
        return dppjax.Data.from_formula(f"{formula.partition('~')[0]} ~ 1", frame, **given), x
    names = View.of(data).y_coding.variables
    y = pd.DataFrame({name: frame[find_name(name, list(frame.columns), options.file)] for name in names})
    return dppjax.Data(y, categorical=list(data.categories), **given), x


def _filled(fit: Fit, frame: pd.DataFrame, options: argparse.Namespace) -> dict[str, Any]:
    """Each response that hides values, filled in. The frame's index puts them in their rows."""
    data, (y, x) = fit.data, _new_rows(fit, frame, options)
    lower, upper = fit.impute_interval(y, x, options.level)
    parts = {"filled": fit.impute(y, x), "filled_lower": lower, "filled_upper": upper}
    blanks = folder.to_fill(data, y)
    return {f"{name}_{end}": part[name] for name in blanks for end, part in parts.items() if name in part}


def _clusters(
    fit: Fit,
    frame: pd.DataFrame,
    usable: Bool[np.ndarray, " n"],
    cut: Cut,
    has_all: bool,
    options: argparse.Namespace,
) -> dict[str, Any]:
    """The likeliest group and cluster, the density and each group's probability, where y is known."""
    if not usable.any():
        return {}
    y, x = _new_rows(fit, frame[usable], options)
    of_groups, stray = fit.groups(**cut._asdict())._scores(y, x)
    units = fit._ladder.view.owners_of(y, len(y)).of_rows if fit._ladder.view.subjects else slice(None)
    of_groups, stray = of_groups[units], stray[units]
    labels = of_groups.argmax(axis=1)
    # The groups have just warned of these rows. The clusters' verdict is in the full summary.
    with warnings.catch_warnings(action="ignore", category=DppjaxWarning):
        probabilities = fit.cluster_probabilities(y, x, loss=folder.LOSS)[units]
    return {
        "group": tables.labels_or_blank(_spread(labels, usable, -1)),
        "group_certainty": _spread(of_groups.max(axis=1).round(4), usable, np.nan),
        "stray": pd.arrays.BooleanArray(_spread(stray, usable, False), ~usable),
        "cluster": tables.labels_or_blank(_spread(probabilities.argmax(axis=1), usable, -1)),
        "certainty": _spread(probabilities.max(axis=1).round(4), usable, np.nan),
        **(
            {"log_density": _spread(fit.log_predictive_density(y, x)[units], usable, np.nan)}
            if has_all
            else {}
        ),
    } | {f"group_{k}_probability": _spread(own.round(4), usable, np.nan) for k, own in enumerate(of_groups.T)}


def _spread(values: np.ndarray, usable: Bool[np.ndarray, " n"], fill: float) -> np.ndarray:
    spread = np.full((len(usable), *values.shape[1:]), fill)
    spread[usable] = values
    return spread
