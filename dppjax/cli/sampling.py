"""What `fit` and `resume` share: run the chains, survive Ctrl-C, and write the results."""

import argparse
import shlex
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

import dppjax
from dppjax.cli import folder, grouping, messages, tables
from dppjax.data import Data
from dppjax.engine import store
from dppjax.errors import InputError
from dppjax.files import write_file
from dppjax.fit import Fit
from dppjax.posterior.grouping.cut import Cut


def sample_into(
    out: Path,
    options: argparse.Namespace,
    data: Data,
    rows: pd.DataFrame,
    sample: Callable[..., Fit],
    cut: Cut,
) -> None:
    """`sample` takes the options of `Fit.resume`. Results in `out` stay until there is a new fit."""
    target, pending = out / folder.FIT, folder.pending_path(out, data)
    was_there, was_pending, before = out.exists(), pending.exists(), _version(target)
    out.mkdir(parents=True, exist_ok=True)
    write_file(pending, tables.to_csv_file(rows))
    try:
        try:
            with _store(options.cache):
                checkpoint = target if options.checkpoint else None
                fit = sample(
                    progress=not options.quiet, checkpoint=checkpoint, max_seconds=options.max_seconds
                )
        except dppjax.Interrupted as interrupted:
            if not options.checkpoint:
                interrupted.fit.save(target)
            raise
        finally:
            if _version(target) != before:
                _start_afresh(out, cut)
        try:
            fit.save(target)
        except InputError:
            print(folder.summary_text(fit, cut))  # printing is the only way left to keep it
            raise
        _start_afresh(out, cut)
        # The run has warned of what it aimed at, and the summary says what else has settled.
        with warnings.catch_warnings(action="ignore", category=dppjax.ConvergenceWarning):
            summary = folder.write_reports(out, fit, rows, cut)
        with suppress(InputError):  # the first copy stays, and only lacks the answers that make predict quick
            fit.save(target)
    except KeyboardInterrupt:
        if _version(target) == before:
            raise KeyboardInterrupt("There was nothing to save yet.") from None
        raise KeyboardInterrupt(f"Continue with: dppjax resume {shlex.quote(str(out))}") from None
    finally:
        if _version(target) == before and not was_pending:
            with suppress(OSError):
                pending.unlink()
                if not was_there:
                    out.rmdir()
    if not options.quiet:
        print(summary)
        written = [name for name in (folder.FIT, *folder.REPORTS) if (out / name).exists()]
        messages.say(f"wrote {', '.join(written)} in {out}")


@contextmanager
def _store(wanted: bool) -> Iterator[None]:
    was_enabled, store.enabled = store.enabled, store.enabled and wanted
    try:
        yield
    finally:
        store.enabled = was_enabled


def _version(path: Path) -> tuple[int, int] | None:
    """A value that changes when the file is replaced."""
    return (path.stat().st_ino, path.stat().st_mtime_ns) if path.exists() else None


def _start_afresh(out: Path, cut: Cut) -> None:
    """Reports of the fit that was replaced must not pass for those of the new one."""
    for name in folder.REPORTS:
        with suppress(OSError):
            (out / name).unlink()
    grouping.remember(out, cut)
