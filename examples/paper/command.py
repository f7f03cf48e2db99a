"""Rerun the paper's experiments, and write each one's tables and figures as soon as it ends."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import dppjax
from examples.options import add_length, make_parser, plain_errors
from examples.paper import air_quality, biopics, eight, galaxy, spectra, subsampling
from examples.paper.cases import Setup
from examples.paper.report import Report


class Experiment(NamedTuple):
    run: Callable[[Setup], Report]
    files: tuple[str, ...] = ()


def _study(title: str, method: str) -> Experiment:
    return Experiment(partial(subsampling.run, title, method), subsampling.STUDY_FILES)


EXPERIMENTS = {
    "galaxy": Experiment(galaxy.run),
    "spectra": Experiment(spectra.run),
    "eight": Experiment(eight.run, (eight.FILE,)),
    "biopics": Experiment(biopics.run, (biopics.FILE,)),
    "subsampling-paper": _study("DPP, the paper's priors", "paper"),
    "subsampling-default": _study("DPP, default priors", "default"),
    "subsampling-linear": _study("DPP, linear weights", "linear"),
    "subsampling-dp": _study("Linear dependent DP", "process"),
    "subsampling-ppmx": _study("PPMx", "ppmx"),
    "subsampling-repulsive-ppmx": _study("Repulsive PPMx", "repulsive-ppmx"),
    "subsampling-ldtfp": _study("LDTFP", "ldtfp"),
    "all-rows": Experiment(subsampling.on_all_rows, (*subsampling.STUDY_FILES, subsampling.DENSITY_FILE)),
    "air-quality": Experiment(air_quality.run, (air_quality.FILE,)),
}


@plain_errors()
def main(arguments: list[str] | None = None) -> None:
    parser = make_parser(__doc__)
    parser.prog = "python -m examples.paper"
    parser.add_argument("folder", type=Path, help="holds the data files that docs/paper.md lists")
    names = list(EXPERIMENTS)
    parser.add_argument(
        "--only", nargs="+", choices=names, default=names, metavar="NAME", help=", ".join(names)
    )
    add_length(parser)
    options = parser.parse_args(arguments)
    chosen = {name: EXPERIMENTS[name] for name in options.only}

    needed = sorted({file for experiment in chosen.values() for file in experiment.files})
    if missing := [file for file in needed if not (options.folder / file).is_file()]:
        raise dppjax.InputError(
            f"{options.folder} lacks {', '.join(missing)}. Add them, or choose other experiments with --only."
        )
    out = options.out / "paper"
    out.mkdir(parents=True, exist_ok=True)

    setup = Setup(options.folder, options.seed, options.length, options.quick)
    for name, experiment in chosen.items():
        print(f"Running {name}", flush=True)
        wall, cpu = time.perf_counter(), time.process_time()
        report = experiment.run(setup)
        report.run |= {
            "seed": options.seed,
            "cpu_seconds": round(time.process_time() - cpu),
            "wall_seconds": round(time.perf_counter() - wall),
        }
        report.write(out, name)
        print(f"{report.markdown()}\nWrote {out / name}.*\n", flush=True)
