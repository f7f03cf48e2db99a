"""The folder of a fit's results."""

import argparse
import hashlib
import io
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Final

import numpy as np
import pandas as pd

from dppjax.cli import grouping, messages, tables
from dppjax.data import Data, View
from dppjax.data.observed import Observed
from dppjax.errors import InputError
from dppjax.files import write_file
from dppjax.fit import Fit
from dppjax.model.model import covariates_of
from dppjax.posterior.grouping.cut import Cut

FIT, SUMMARY, ROWS, CLUSTERS, PLOT = "fit.nc", "summary.txt", "rows.csv", "clusters.csv", "overview.png"
GROUPS, SUBJECTS, PROBABILITIES, CHECKS = "groups.csv", "subjects.csv", "probabilities.csv", "checks.csv"
OUTCOMES, ODDS, COMPARISON, RIVALS = "outcomes.csv", "odds_ratios.csv", "comparison.csv", "comparison.png"
ALWAYS = (SUMMARY, ROWS, GROUPS, CLUSTERS, PLOT)
REPORTS = (*ALWAYS, PROBABILITIES, CHECKS, SUBJECTS, OUTCOMES, ODDS, COMPARISON, RIVALS)
LOSS: Final = "vi"  # Binder's loss would put each uncertain row in a cluster of its own
_AS_TEXT = {"dtype": str, "na_filter": False, "header": None, "encoding": "utf-8-sig"}


def fit_path(given: str) -> Path:
    """The saved fit that a folder or a file name stands for."""
    path = Path(given).expanduser()
    return path / FIT if path.is_dir() else path


def cut_for(options: argparse.Namespace) -> Cut:
    """The cut that the options ask for, or else the one recorded in the saved fit's folder."""
    path = fit_path(options.fit)
    return grouping.asked(options) or (grouping.remembered(path.parent) if path.name == FIT else Cut())


def check_free(folder: Path, overwrite: bool) -> None:
    """Refuse a folder whose results would be replaced unasked, or that cannot take them."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give --out the name of a folder.")
    if folders := [name for name in (FIT, *REPORTS) if (folder / name).is_dir()]:
        raise InputError(f"{folder / folders[0]} is a folder, where a result must go. Give another --out.")
    if not overwrite and (present := [name for name in (FIT, *REPORTS) if os.path.lexists(folder / name)]):
        raise InputError(
            f"{folder} already holds {', '.join(present)}. Give another --out, or add --overwrite."
        )


def pending_path(folder: Path, data: Data) -> Path:
    """Where the input's rows wait for their clusters, since a saved fit holds only the columns that it uses.

    The name depends on the data, so that a fit is never joined to the rows of another run.
    """
    digest = hashlib.sha256(
        View.of(data).cells.tobytes() + data.x.tobytes() + data.kept.tobytes()
    ).hexdigest()
    return folder / f"pending-{digest[:8]}.csv"


def earlier_rows(folder: Path, data: Data) -> pd.DataFrame:
    """The input's rows as an earlier command left them, or else the columns that the fit holds."""
    for path in (pending_path(folder, data), folder / ROWS):
        with suppress(OSError, ValueError):
            cells = pd.read_csv(path, **_AS_TEXT)
            rows = cells.iloc[1:].set_axis(cells.iloc[0].tolist(), axis=1)
            n_results = _n_results(list(rows.columns), data) if path.name == ROWS else 0
            # Someone may have sorted the file, or added a column, in a spreadsheet.
            if (
                len(rows) == len(data.kept)
                and rows.iloc[data.kept, 0].tolist() == list(map(str, data.row_labels))
                and (n_results or path.name != ROWS)
            ):
                return rows.iloc[:, : rows.shape[1] - n_results]
    values = data.align(np.hstack([data.response, data.x]), np.nan)
    labels = data.align(data.row_labels.astype(object), None)
    frame = pd.DataFrame(values, labels, [*data.y_names, *data.x_names])
    for (name, levels), codes in zip(data.categories.items(), View.of(data).cells.T[data.d :], strict=True):
        frame[name] = pd.Categorical.from_codes(
            data.align(np.nan_to_num(codes, nan=-1).astype(int), -1), levels
        )
    if (data.counts != 1).any():
        frame = tables.with_results(frame, {"count": data.align(data.counts, np.nan)})
    return tables.with_row_numbers(frame)


def _n_results(names: list[str], data: Data) -> int:
    """How many of the last columns are results. The first release wrote two."""
    filled = [f"{name}_filled" for name in to_fill(data)]
    results = [*filled, "group", "group_certainty", "stray"]
    for expected in ([*results, "cluster", "certainty"], ["cluster", "certainty"]):
        found = names[-len(expected) :]
        if len(names) > len(expected) and all(
            re.fullmatch(f"(dppjax_)*{re.escape(result)}", name)
            for name, result in zip(found, expected, strict=True)
        ):
            return len(expected)
    return 0


def to_fill(data: Data, new: Any = None) -> list[str]:
    """The responses in which `impute` has something to fill in, in the fitted rows or in new ones."""
    view = View.of(data)
    observed = Observed.of(view.seen if new is None else view.see(new, True), data.d, len(data.categories))
    cells = np.hstack([view.source.recording.to_fill(observed, data.y_names), np.isnan(observed.codes)])
    return [name for name, own in zip([*data.y_names, *data.categories], cells.T, strict=True) if own.any()]


def is_as_written(folder: Path, rows: pd.DataFrame, data: Data) -> bool:
    """Whether rows.csv, if there is one, can be replaced by `rows` and new results without loss."""
    if not (folder / ROWS).exists():
        return True
    with suppress(OSError, ValueError):
        cells = pd.read_csv(folder / ROWS, **_AS_TEXT)
        names = cells.iloc[0].tolist()
        return names[: -_n_results(names, data)] == list(rows.columns) and len(cells) == len(rows) + 1
    return False


def summary_text(fit: Fit, cut: Cut, full: bool = False) -> str:
    return messages.translate(str(fit.summary(**cut.options, full=full)))


def write_reports(folder: Path, fit: Fit, rows: pd.DataFrame, cut: Cut) -> str:
    """Write everything but the fit itself, and return the summary."""
    groups, filled = fit.groups(**cut._asdict()), to_fill(fit.data)
    results = {f"{name}_filled": own.array for name, own in fit.impute()[filled].items()} if filled else {}
    results |= {
        "group": tables.labels_or_blank(groups.labels),
        "group_certainty": groups.certainty.round(4),
        "stray": pd.arrays.BooleanArray(groups.stray, ~fit.data.kept),
        "cluster": tables.labels_or_blank(fit.partition(LOSS)),
        "certainty": fit.certainty(LOSS).round(4),
    }
    write_file(folder / ROWS, tables.to_csv_file(tables.with_results(rows, results)))
    pending_path(folder, fit.data).unlink(missing_ok=True)
    write_file(folder / GROUPS, tables.to_csv_file(groups.table.reset_index()))
    if View.of(fit.data).source.subjects:
        write_file(folder / SUBJECTS, tables.to_csv_file(groups.subjects.reset_index()))
    write_file(folder / CLUSTERS, tables.to_csv_file(fit.clusters(LOSS).reset_index()))
    write_file(folder / PROBABILITIES, tables.to_csv_file(groups.mean_probabilities.reset_index()))
    if not fit.factors:  # whose thousands of columns would take minutes
        write_file(folder / CHECKS, tables.to_csv_file(fit.predictive_check().reset_index()))
    if covariates_of(fit.model, fit._ladder.view)[1] and groups.labels.max() > 0:
        write_file(folder / ODDS, tables.to_csv_file(groups.odds_ratios().reset_index()))
    write_file(folder / SUMMARY, f"{summary_text(fit, cut, full=True)}\n".encode())
    write_file(folder / PLOT, picture(lambda: fit.plot(**cut.options)))
    return summary_text(fit, cut)


def picture(draw: Callable[[], Any]) -> bytes:
    import matplotlib

    matplotlib.use("agg")  # there may be no display
    import matplotlib.pyplot as plt

    figure, image = draw(), io.BytesIO()
    figure.savefig(image, format="png", dpi=130)
    plt.close(figure)
    return image.getvalue()
