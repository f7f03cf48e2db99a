"""`dppjax compare`."""

import argparse
import warnings

import dppjax
from dppjax.cli import folder, messages, tables
from dppjax.files import write_file


def run(options: argparse.Namespace) -> None:
    source = folder.fit_path(options.fit)
    fit, numbers = dppjax.load(source), range(1, options.up_to + 1)
    with warnings.catch_warnings(
        action="ignore", category=dppjax.ConvergenceWarning
    ):  # the table has the verdicts
        fits = dppjax.run_each_k(options.seed, fit.data, numbers, model=fit.model, progress=not options.quiet)
    found = dppjax.compare(fits)
    write_file(source.parent / folder.COMPARISON, tables.to_csv_file(found.table.reset_index()))
    if not fit.factors:
        write_file(source.parent / folder.RIVALS, folder.picture(lambda: found.plot().figure))
    print(messages.translate(str(found)))
