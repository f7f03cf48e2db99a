"""`dppjax fit`."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import dppjax
from dppjax.cli import folder, grouping, tables
from dppjax.cli.model import build_model
from dppjax.cli.recording import by_column, by_name
from dppjax.cli.sampling import sample_into
from dppjax.data import Data, View
from dppjax.data.names import find_name, listing, match_name
from dppjax.errors import InputError
from dppjax.posterior.grouping.cut import Cut


def run(options: argparse.Namespace) -> None:
    if options.formula is not None and (options.response or options.covariates or options.categorical):
        raise InputError(
            "--formula names the response and the covariates. Leave out --response, --covariates and "
            "--categorical."
        )
    if options.all_except is not None and (options.response or options.formula is not None):
        raise InputError("--all-except names the responses. Leave out --response and --formula.")
    out, cut = Path(options.out).expanduser(), grouping.asked(options) or Cut()
    folder.check_free(out, options.overwrite)
    frame, rows = tables.read_rows(options)
    if any(
        (out / name).exists() and (out / name).samefile(Path(options.file).expanduser())
        for name in folder.REPORTS
    ):
        raise InputError(f"{options.file} is the input, and a result would replace it. Give another --out.")
    data = _data(frame, options)
    model = build_model(options, has_covariates=bool(data.columns()), has_numbers=data.d > 0)
    if View.of(data).source.subjects and not (options.weights or options.concentration):
        model = replace(model, weights=None, slopes="auto" if options.slopes is None else model.slopes)

    lengths = {"n_chains": options.chains, "n_warmup": options.warmup, "n_draws": options.draws}
    settings = {name: getattr(options, name) for name in ("thin", "min_ess", "until", "capacity", "dtype")}
    sample = partial(dppjax.run_chains, options.seed, data, model=model, **lengths, **settings)
    sample_into(out, options, data, rows, sample, cut)


def _data(frame: pd.DataFrame, options: argparse.Namespace) -> Data:
    names = list(frame.columns)
    ordinal = named_columns(options.ordinal or [], names, options.file)
    exposure = by_name(options, "exposure")
    exposures = named_columns(
        list(exposure.values()) if isinstance(exposure, dict) else [exposure or ""], names, options.file
    )
    weighted = named_columns([options.survey_weights or ""], names, options.file)
    weights = None
    if weighted:
        weights = weighted[0] if options.formula else frame[weighted[0]]

    def recording(numeric: Sequence[str]) -> dict[str, Any]:
        measured = [name for name in numeric if name not in ordinal]
        given = {
            option: by_column(options, option, frame, measured) for option in ("floor", "ceiling", "errors")
        }
        return given | {
            "missing": options.missing,
            "ordinal": ordinal,
            "kinds": by_name(options, "kinds"),
            "exposure": exposure,
            "weights": weights,
        }

    if options.formula is not None:
        from dppjax.data.formula import parse_formula, without_subjects

        if options.random is not None:
            raise InputError("With --formula, write the random effects in it, as in 'y ~ t + (1 + t | id)'.")
        numeric = parse_formula(without_subjects(options.formula, names)[0], names)[0].variables
        return Data.from_formula(
            options.formula, frame, counts=options.counts, subject=options.subject, **recording(numeric)
        )
    counts = options.counts and frame[counted := find_name(options.counts, names, options.file)]
    subject = options.subject and frame[find_name(options.subject, names, options.file)]
    names = [
        name for name in names if name not in (options.counts and counted, getattr(subject, "name", None))
    ]
    if options.all_except is not None:
        left_out = named_columns(
            [*options.all_except, *(options.covariates or []), *exposures, *weighted], names, options.file
        )
        options.response = [name for name in names if name not in left_out]
    if not (options.response or options.categorical or ordinal) and len(names) > 1:
        raise InputError(
            f"Give --response or --formula, or --all-except. The columns of {options.file} are: "
            f"{listing(names, 30)}."
        )
    response = named_columns(options.response or (names if len(names) == 1 else []), names, options.file)
    covariates = named_columns([*(options.covariates or []), *exposures], names, options.file)
    categorical = named_columns(options.categorical or [], names, options.file)
    response = list(dict.fromkeys([*response, *ordinal, *categorical]))
    if both := [name for name in response if name in covariates]:
        raise InputError(f"{listing(both)} cannot be both a response and a covariate. Leave it out of one.")
    random = None if options.random is None else named_columns(options.random, covariates, "--covariates")
    x = frame[covariates] if covariates else None
    given = recording([name for name in response if name not in categorical])
    return Data(
        frame[response], x, categorical=categorical, counts=counts, subject=subject, random=random, **given
    )


def named_columns(given: list[str], names: list[str], file: str) -> list[str]:
    """The columns meant by arguments that may each be a list with commas."""
    typed = [
        part for text in given for part in ([text] if match_name(text, names) else text.split(",")) if part
    ]
    return list(dict.fromkeys(find_name(name, names, file) for name in typed))
