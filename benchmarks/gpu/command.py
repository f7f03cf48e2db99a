"""Check and time dppjax on this machine's GPU, beside its CPU, and write the figures.

It comes in two calls: the small tables by default, and then `long` for a million rows.
It needs no network and no data files. With no GPU it runs the GPU's code path on the CPU, at small sizes.
"""

import argparse
import json
import subprocess
import time
from collections.abc import Sequence
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmarks.gpu import table
from benchmarks.job import Figures, Job, Unavailable, run_fresh

SECONDS = 465  # which leaves a margin within eight minutes
# Most steps end early, so each may borrow from the shares of those after it.
BORROWING = 2


class Step(NamedTuple):
    """A side is "gpu", "graph" for its loops as graphs, "stored" for its filled store, "cpu", or "c"."""

    case: str
    side: str
    share: float  # of the time


# The most important first, so that it is the comparisons that go if time runs short.
SMALL = (
    Step("galaxy", "gpu", 6),
    Step("galaxy", "c", 1),
    Step("columns", "gpu", 5),
    Step("covariates", "gpu", 6),
    Step("study", "gpu", 9),
    Step("galaxy", "graph", 5),
    Step("galaxy", "cpu", 2),
    Step("galaxy", "stored", 1),
    Step("columns", "cpu", 2),
    Step("covariates", "cpu", 2),
    Step("study", "cpu", 4),
)
LONG = (
    Step("groups", "gpu", 6),
    Step("groups", "graph", 6),
    Step("rows", "gpu", 5),
    Step("groups", "cpu", 3),
    Step("rows", "cpu", 3),
)
CASES = list(dict.fromkeys(step.case for step in SMALL + LONG))


def main(arguments: Sequence[str]) -> int:
    """The status is 1 if a step crashed or missed its exact answer, or if one on the GPU ran out of time."""
    options = _parse(arguments)
    deadline = time.monotonic() + options.seconds
    options.out.mkdir(parents=True, exist_ok=True)
    machine = _attempt(Job("benchmarks.machine:describe"), options.seconds / 4, {})
    if "devices" not in machine:
        print(f"JAX did not start: {table.outcome(machine)}")
        return 1
    has_gpu = machine["platform"] != "cpu"
    results = {"date": str(date.today()), "has_gpu": has_gpu, "machine": machine, "steps": []}
    print(table.heading(results), flush=True)

    named = {*options.cases, *(step.case for step in LONG if "long" in options.cases)}
    steps = [step for step in SMALL + LONG if step.case in named] or list(SMALL)
    name = "gpu-long" if steps[0] in LONG else "gpu"  # so that the two calls can share a folder
    with TemporaryDirectory() as store:
        for index, (case, side, share) in enumerate(steps):
            part = min(BORROWING * share / sum(step.share for step in steps[index:]), 1)
            settings = {"DPPJAX_CACHE": store, "JAX_ENABLE_COMPILATION_CACHE": "false"}
            settings |= {"JAX_PLATFORMS": "cpu"} if side in ("cpu", "c") else {}
            job = Job(f"benchmarks.gpu.cases:{case}", quick=not has_gpu, side=side)
            figures = _attempt(job, part * (deadline - time.monotonic()), settings)
            results["steps"].append({"case": case, "side": side} | figures)
            print(table.line(results["steps"][-1], has_gpu), flush=True)
            (options.out / f"{name}.json").write_text(json.dumps(results, indent=1))
            (options.out / f"{name}.md").write_text(table.report(results))
    print(*table.comparisons(results), f"\nWrote {name}.json and {name}.md in {options.out}", sep="\n")
    if not options.cases:
        print("The long tables are a second call: python -m benchmarks gpu long")
    return int(any(map(_is_fault, results["steps"])))


def _attempt(job: Job, seconds: float, settings: dict[str, str]) -> Figures:
    try:
        return run_fresh(job, max(seconds, 0), settings)
    except Unavailable as reason:
        return {"skipped": str(reason)}
    except subprocess.CalledProcessError as error:
        return {"failed": f"its process ended with status {error.returncode}"}
    except subprocess.TimeoutExpired:
        return {"overran": f"it was stopped after {seconds:.0f} s"}


def _is_fault(step: Figures) -> bool:
    return "failed" in step or step.get("is_exact") is False or ("overran" in step and step["side"] == "gpu")


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks gpu", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"long, or some of {', '.join(CASES)}")
    parser.add_argument("--seconds", type=float, default=SECONDS, help=f"for all; default: {SECONDS}")
    parser.add_argument(
        "--out", type=Path, default=Path("results"), metavar="FOLDER", help="default: results"
    )
    options = parser.parse_args(arguments)
    if unknown := set(options.cases) - {"long", *CASES}:
        parser.error(f"there is no case {min(unknown)!r}; choose from long, {', '.join(CASES)}")
    if not 0 < options.seconds < float("inf"):
        parser.error("--seconds must be a positive number")
    return options
