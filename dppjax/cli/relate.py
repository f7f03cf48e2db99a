"""`dppjax relate`."""

import argparse

import pandas as pd

import dppjax
from dppjax.cli import folder, messages, tables
from dppjax.cli.fit import named_columns
from dppjax.errors import InputError
from dppjax.files import write_file


def run(options: argparse.Namespace) -> None:
    if not options.outcomes and not options.predictors:
        raise InputError("Give --outcomes or --predictors, or both.")
    source = folder.fit_path(options.fit)
    groups = dppjax.load(source).groups(**folder.cut_for(options)._asdict(), level=options.level)
    frame = tables.read_rows(options)[0].reset_index(drop=True)
    outcomes, predictors, categorical = (
        named_columns(own or [], list(frame.columns), options.file)
        for own in (options.outcomes, options.predictors, options.categorical)
    )
    frame, found = frame.astype(dict.fromkeys(categorical, "category")), {}
    if outcomes:
        each = {name: groups.outcome(frame[name].array).table.reset_index() for name in outcomes}
        found[folder.OUTCOMES] = pd.concat(each, names=["outcome"]).reset_index(0)
    if predictors:
        x = {name: frame[name].array for name in predictors}
        found[folder.ODDS] = groups.odds_ratios(x, options.reference).reset_index()
    for name, table in found.items():
        write_file(source.parent / name, tables.to_csv_file(table))
        print(table.to_string(index=False, na_rep="-", float_format="{:.4g}".format), end="\n\n")
    messages.say(f"wrote {', '.join(found)} in {source.parent}")
