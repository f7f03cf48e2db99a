"""A folder of labelled tables, fitted by this checkout, by an earlier one and by the peers, in turn."""

import json
import os
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import suppress
from itertools import combinations
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import dppjax
from benchmarks.job import Figures, Job, Unavailable
from benchmarks.labelled import labelled_tables, rand_index, score
from benchmarks.measure import effective_draws
from benchmarks.peers import has_package
from dppjax.api import _problem
from dppjax.engine.capacity import capacity_for_rows
from dppjax.model.margins import margins

HERE = Path(__file__).parents[1]
_OWN = "empty", "filled", "again"
MCLUST = (
    "suppressMessages(library(mclust)); given <- commandArgs(TRUE); y <- read.table(given[1]);"
    "write(Mclust(y, G = given[3]:given[4], verbose = FALSE)$classification, given[2], 1)"
)
MCLUST_SECONDS = 60  # at most. It takes ten minutes over some tables.
# Harder real tables, and a third of all that no default was tuned on. README.md here has their sources.
NEWER = {"biopsy", "diabetes", "dlbcl_small", "olive_areas", "olive_regions"}
NEWER |= {"oslo_plants", "salmon", "seeds", "voles", "walleye"}
HELD_OUT = {"crabs", "ecoli", "iris", "oslo_plants", "penguins", "seeds", "skewed", "voles"}


def times(job: Job) -> Figures:
    """Wall seconds and accuracy of a new process that fits with the defaults and prints the summary."""
    tables = {name: _time_table(job, y, truth, name in NEWER) for name, y, truth in labelled_tables(job)}
    figures: Figures = {
        "settled": sum(all(table[side]["converged"] for side in _OWN) for table in tables.values()),
        "least_agreement": min(table["empty"]["agreement"] for table in tables.values()),
        "longest_seconds": max(table["filled"]["seconds"] for table in tables.values()),
    }
    names = set(tables)
    sets = {"": names, "newer_": names & NEWER, "older_": names - NEWER, "held_out_": names & HELD_OUT}
    for prefix, chosen in sets.items():
        for side in ("empty", "filled", "earlier", "sklearn", "mclust"):
            if chosen and all(side in tables[name] for name in chosen):
                figures |= _means(f"{prefix}{side}", [tables[name][side] for name in chosen])
    for name, rival in [("newer_filled", "newer_earlier"), ("filled", "mclust")]:
        if f"{rival}_seconds" in figures:
            figures[f"{name}_share"] = figures[f"{name}_seconds"] / figures[f"{rival}_seconds"]
    return figures | {"tables": tables}


def in_turn(job: Job) -> Figures:
    """A user's next tables: each in a new process, to the summary, one after another from an empty store."""
    tables: Figures = {}
    with TemporaryDirectory() as store, TemporaryDirectory() as earlier_store:
        rivals: dict[str, Any] = {"mclust": lambda y: _mclust(y, 1, 9)} if has_package("mclust") else {}
        if job.against:
            rivals["earlier"] = lambda y: _fit("default", y, Path(job.against), earlier_store)
        for name, y, truth in labelled_tables(job):
            runs = tables[name] = {side: _fit("default", y, HERE, store) for side in ("empty", "filled")}
            for side, rival in rivals.items():
                with suppress(subprocess.CalledProcessError):  # it may refuse a table
                    runs[side] = rival(y)
            for run in runs.values():
                run |= score(run.pop("labels"), truth)
            print(name, runs, file=sys.stderr, flush=True)  # the whole takes half an hour
        figures: Figures = {"programs": len(list(Path(store).glob("*.program")))}
    for side in ("empty", "filled", "earlier", "mclust"):
        if runs := [own[side] for own in tables.values() if side in own]:
            figures |= _means(side, runs)
    for side, rival, kind in [("empty", "earlier", "process_seconds"), ("filled", "mclust", "seconds")]:
        if ratios := [own[side][kind] / own[rival][kind] for own in tables.values() if rival in own]:
            figures[f"{side}_over_{rival}"] = _geometric_mean(ratios)
    return figures | {"tables": tables}


def new_rows(job: Job) -> Figures:
    """The whole command, for 1,000 rows of five columns, three of which have a floor at 0."""
    table, floors = dppjax.read_table(job.path), ["expenditure=0", "months=0", "active=0"]
    with TemporaryDirectory() as folder:
        fitted, new, out = (Path(folder, name) for name in ("fitted.csv", "new.csv", "out"))
        table[:1000].to_csv(fitted, index=False)
        table[-1000:].to_csv(new, index=False)
        command, environment = [sys.executable, "-m", "dppjax"], _installed(HERE, str(Path(folder, "store")))
        options = ["--response", "age,income,expenditure,months,active", "--floor", *floors, "--quiet"]
        options += ["--warmup", "20", "--draws", "20"] * job.quick
        _timed([*command, "fit", fitted, *options, "--out", out], environment)
        return _timed([*command, "predict", out, new], environment)


def galaxy(job: Job) -> Figures:
    """The same for the galaxy data, as medians of three rounds. A run's length depends on its key."""
    y, seconds = dppjax.load_galaxy(), defaultdict(list)
    for turn in range(3):
        runs = [("empty", HERE, turn), *(("filled", HERE, 3 * turn + i) for i in range(3))]
        with TemporaryDirectory() as store:
            for side, where, key in runs + ([("earlier", Path(job.against), turn)] if job.against else []):
                seconds[f"{side}_seconds"].append(_fit("default", y, where, store, {"key": key})["seconds"])
    return _with_shares({name: np.median(values) for name, values in seconds.items()})


def liver(job: Job) -> Figures:
    table = dppjax.read_table(job.path)
    table["sex"] = table["sex"] == "f"
    logs = np.log(table[["bili", "chol", "copper", "alk.phos", "ast", "trig", "protime"]])
    categories = table[["sex", "ascites", "hepato", "spiders", "edema"]]
    y = np.column_stack([categories.astype(float), table[["age", "albumin", "platelet"]], logs])
    return _empty_and_filled(y, {"n_categorical": categories.shape[1]})


def melbourne(job: Job) -> Figures:
    return _empty_and_filled(
        dppjax.read_table(job.path)[["today", "yesterday"]].to_numpy(), {"n_covariates": 1}
    )


def mixing(job: Job) -> Figures:
    """Effective draws of the number of clusters per CPU-second, warm-up included, over the earlier one's."""
    if not job.against:
        raise Unavailable("it compares two checkouts; pass --against")
    tables: Figures = {}
    for name, y, _ in labelled_tables(job):
        if y.shape[1] > 1:
            tables[name], settings = {}, _stated(y)
            for side, where in [("earlier", Path(job.against)), ("now", HERE)]:
                found = _fit("mixing", y, where, "off", settings)
                rate = effective_draws(found.pop("clusters")) / found["cpu_seconds"]
                tables[name][side] = found | {"per_cpu_second": rate}

    def ratio(figure: str) -> float:
        """A count that never moved has no effective draws to compare."""
        pairs = [(table["now"][figure], table["earlier"][figure]) for table in tables.values()]
        return _geometric_mean([now / earlier for now, earlier in pairs if now and earlier])

    return {"gain": ratio("per_cpu_second"), "compile_share": ratio("compile_cpu_seconds"), "tables": tables}


def _empty_and_filled(y: np.ndarray, settings: Figures) -> Figures:
    with TemporaryDirectory() as store:
        runs = [_fit("default", y, HERE, store, settings | {"key": key}) for key in (0, 1)]
    return {
        "empty_seconds": runs[0]["seconds"],
        "filled_seconds": runs[1]["seconds"],
        "groups_settled": sum(run["converged"] for run in runs),
        "agreement": rand_index(*(run["labels"] for run in runs)),
    }


def _with_shares(figures: Figures) -> Figures:
    if earlier := figures.get("earlier_seconds"):
        figures |= {f"{side}_share": figures[f"{side}_seconds"] / earlier for side in ("empty", "filled")}
    return figures


def _means(name: str, runs: list[Figures]) -> Figures:
    indices = [key for key in ("rand_index", "told_rand_index") if key in runs[0]]
    return {f"{name}_{key}": np.mean([run[key] for run in runs]) for key in indices} | {
        f"{name}_seconds": _geometric_mean([run["seconds"] for run in runs]),
        f"{name}_right_counts": sum(run["right_count"] for run in runs),
    }


def _time_table(job: Job, y: np.ndarray, truth: np.ndarray, compares: bool) -> Figures:
    """Under three keys, of which the first fills the store. "Told" is given the true number of groups."""
    n = len(set(truth[truth > 0]))
    with TemporaryDirectory() as store:
        runs = {side: _fit("default", y, HERE, store, {"key": key, "n": n}) for key, side in enumerate(_OWN)}
        for key in (0, 1) if job.against and compares else ():
            runs["earlier"] = _fit("default", y, Path(job.against), store, {"key": key})
    pairs = combinations([runs[side]["labels"] for side in _OWN], 2)
    runs["empty"]["agreement"] = min(rand_index(*pair) for pair in pairs)
    runs["sklearn"] = _fit("sklearn", y, HERE, "off")
    if has_package("mclust"):
        runs["mclust"] = _mclust(y, 1, max(9, n + 5)) | {"told": _mclust(y, n, n)["labels"]}
    for run in runs.values():
        run |= score(run.pop("labels"), truth)
        if "told" in run:
            run["told_rand_index"] = score(run.pop("told"), truth)["rand_index"]
    return runs


def _stated(y: np.ndarray) -> Figures:
    """A prior with a scale for each column alone, and lengths that shorten as the rows grow."""
    data = dppjax.Data(y)
    problem = _problem(data, dppjax.Model(), "float32")
    return {
        "rate": [10 / column.bulk_range() ** 2 for column in margins(problem.view)],
        "resolution": problem.model.resolution,
        "capacity": capacity_for_rows(problem, 12),
        "n_chains": 16 if len(y) <= 1000 else 4,
        "n_warmup": 600,
        "n_draws": 500,
        "thin": 6 if len(y) <= 2500 else 3,
    }


def _fit(work: str, y: np.ndarray, checkout: Path, store: str, settings: Figures | None = None) -> Figures:
    environment = _installed(checkout, store)
    with TemporaryDirectory() as folder:
        table, out = Path(folder, "y.npy"), Path(folder, "out.npz")
        np.save(table, y)
        script = Path(__file__).with_name("panel_fit.py")
        command = [sys.executable, "-P", script, work, table, out, json.dumps(settings or {})]
        spent = _timed(command, environment)
        with np.load(out) as saved:
            found = {name: value[()] for name, value in saved.items()}
    return found | {name: own - found.get("scoring", 0) for name, own in spent.items()}


def _installed(checkout: Path, store: str) -> dict[str, str]:
    environment = os.environ | {"PYTHONPATH": str(checkout), "DPPJAX_CACHE": store}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its byte code
    return environment


def _mclust(y: np.ndarray, least: int, most: int) -> Figures:
    with TemporaryDirectory() as folder:
        table, out = Path(folder, "y.txt"), Path(folder, "labels.txt")
        np.savetxt(table, y)
        try:
            spent = _timed(["Rscript", "-e", MCLUST, table, out, str(least), str(most)], None, MCLUST_SECONDS)
        except subprocess.TimeoutExpired:  # it counts as one group, found in that time
            return {"labels": np.ones(len(y)), "seconds": MCLUST_SECONDS, "is_cut_off": True}
        return {"labels": np.loadtxt(out)} | spent


def _timed(command: list[Any], environment: dict[str, str] | None, limit: float | None = None) -> Figures:
    """Its wall time, and the CPU time of its process."""
    started, before = time.perf_counter(), os.times()
    subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=True, timeout=limit)
    return {
        "seconds": time.perf_counter() - started,
        "process_seconds": sum(os.times()[2:4]) - sum(before[2:4]),
    }


def _geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))
