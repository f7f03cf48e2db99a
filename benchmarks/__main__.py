"""Run the benchmarks, each in a fresh process, and write benchmarks.json and benchmarks.png."""

import argparse
import json
import subprocess
import sys
from collections.abc import Sequence
from datetime import date
from pathlib import Path

from benchmarks.cases import CASES, Case
from benchmarks.gpu import command as gpu
from benchmarks.job import Figures, Job, Unavailable, run_fresh


def main(arguments: Sequence[str] | None = None) -> int:
    """The status is 1 if a case crashed. A missed target is a result, not an error."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if arguments and arguments[0] == "gpu":
        return gpu.main(arguments[1:])
    from benchmarks import plot

    options = _parse(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    json_path, plot_path = options.out / "benchmarks.json", options.out / "benchmarks.png"
    machine = run_fresh(Job("benchmarks.machine:describe"))
    cases: Figures = {}
    results = {"date": str(date.today()), "quick": options.quick, "machine": machine, "cases": cases}
    for name in options.cases or CASES:
        print(f"{name}: {CASES[name].about}", flush=True)
        cases[name] = _run(CASES[name], options)
        print("\n".join(f"  {line}" for line in _report(cases[name])), flush=True)
        json_path.write_text(json.dumps(results, indent=1))  # now, so that an interrupt loses one case only
    plot.draw(results, plot_path)
    print(f"Wrote {json_path} and {plot_path}")
    return int(any("failed" in case for case in cases.values()))


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    listing = [
        f"  {name:16}{case.about}" + (f" (needs {case.file})" if case.file else "")
        for name, case in CASES.items()
    ]
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog="\n".join(["cases:", *listing, "", "`python -m benchmarks gpu` is a short check of a GPU."]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help="the default is all of them")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="where the data files are")
    parser.add_argument("--panel", type=Path, metavar="FOLDER", help="CSV files whose last column is a label")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="an earlier dppjax to compare with")
    parser.add_argument(
        "--out", type=Path, default=Path("results"), metavar="FOLDER", help="default: results"
    )
    parser.add_argument(
        "--baseline",
        metavar="COMMAND",
        help="a program that samples the paper's galaxy Test 3 on the window [0, 45], and writes K to the "
        "file {out} as one byte a sweep; it runs in the checkout",
    )
    parser.add_argument(
        "--label-pass",
        metavar="COMMAND",
        help="a program that draws the labels of 100,000 rows of {d} columns under 24 components, and prints "
        'its time for one row and one component as {"nanoseconds": 3.1}',
    )
    parser.add_argument("--quick", action="store_true", help="token runs, to check the suite itself")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    for name in ("data", "panel", "against"):
        if (folder := getattr(options, name)) and not folder.is_dir():
            parser.error(f"--{name} {folder} is not a folder")
    if options.against and not (options.against / "dppjax").is_dir():
        parser.error(f"--against {options.against} holds no dppjax; make a checkout with `git worktree add`")
    if options.baseline is not None and "{out}" not in options.baseline:
        parser.error("--baseline needs {out} where the name of its output file goes")
    return options


def _run(case: Case, options: argparse.Namespace) -> Figures:
    path = ""
    if case.file:
        if options.data is None or not (options.data / case.file).is_file():
            return {"skipped": f"it needs {case.file}; pass --data with a folder that holds it"}
        path = str((options.data / case.file).resolve())
    folders = (str(folder.resolve()) if folder else "" for folder in (options.panel, options.against))
    try:
        figures = case.run(
            Job(
                f"benchmarks.{case.function}",
                options.quick,
                path,
                options.baseline,
                *folders,
                label_pass=options.label_pass,
            )
        )
    except Unavailable as reason:
        return {"skipped": str(reason)}
    except subprocess.CalledProcessError as error:
        return {"failed": f"its process ended with status {error.returncode}"}
    return {"figures": figures, "targets": {} if options.quick else case.targets(figures)}


def _report(result: Figures) -> list[str]:
    """The single figures. The JSON file has the rest."""
    if "figures" not in result:
        return [f"{outcome}: {reason}" for outcome, reason in result.items()]
    lines = []
    for name, value in result["figures"].items():
        if isinstance(value, dict | list):
            continue
        line = f"{name:34}{value:<10.4g}" if isinstance(value, float) else f"{name:34}{value!s:10}"
        if verdict := result["targets"].get(name):
            line += f"{'met' if verdict['met'] else 'MISSED'}: {verdict['target']}"
        lines.append(line.rstrip())
    return lines


if __name__ == "__main__":
    sys.exit(main())
