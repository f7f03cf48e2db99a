"""`dppjax resume`."""

import argparse
from functools import partial
from pathlib import Path

import dppjax
from dppjax.cli import folder, grouping, messages
from dppjax.cli.sampling import sample_into
from dppjax.errors import InputError


def run(options: argparse.Namespace) -> None:
    source = folder.fit_path(options.fit)
    cut, fit = folder.cut_for(options), dppjax.load(source)
    if options.out is None and source.name != folder.FIT:
        raise InputError(f"{source} is not in a folder of results. Give --out, a folder for them.")
    out = source.parent if options.out is None else Path(options.out).expanduser()
    rows = folder.earlier_rows(source.parent, fit.data)
    is_done = fit.complete and not options.draws
    if (out / folder.FIT).resolve() != source.resolve():
        folder.check_free(out, options.overwrite)
    elif is_done and not grouping.asked(options) and all((out / name).exists() for name in folder.ALWAYS):
        messages.say(f"{source} is complete. To make it longer, add --draws N.")
        return
    elif not options.overwrite and not folder.is_as_written(out, rows, fit.data):
        raise InputError(f"{out / folder.ROWS} has been changed. Give another --out, or add --overwrite.")
    if is_done:  # an impossible number of groups must fail before any result is removed
        fit.groups(**cut._asdict())
    sample = partial(fit.extend, options.draws) if options.draws else fit.resume
    sample_into(out, options, fit.data, rows, sample, cut)
