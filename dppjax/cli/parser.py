"""The commands and their options."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NoReturn

from dppjax import __version__
from dppjax.cli.model import add_prior_options, add_shape_options
from dppjax.errors import InputError

_FIT_HELP = "a folder that `dppjax fit` wrote, or a saved fit"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(allow_abbrev=False, **options)
        # argparse would take -1e6 for an option.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="dppjax",
        description="Bayesian clustering and density estimation with repulsive mixtures.",
        epilog="example: dppjax fit faithful.csv --response eruptions waiting --out results",
    )
    parser.add_argument("--version", action="version", version=f"dppjax {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, purpose, add_options in (
        ("fit", "fit a mixture to columns of a file", _fit),
        ("summary", "print the summary of a saved fit", _summary),
        ("predict", "predict the responses or clusters of new rows", _predict),
        ("relate", "relate a fit's groups to outcomes and predictors", _relate),
        ("compare", "fit a saved fit's data with each number of components, and compare them", _compare),
        ("resume", "finish an interrupted fit, add draws to one, or choose other groups", _resume),
        ("prior", "show what a prior implies for the number of components", _prior),
        ("cache", "show, fill or clear the store of compiled programs", _cache),
    ):
        add_options(commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}."))
    return parser


def _fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="CSV, TSV, a workbook, Parquet, or one number a line")
    columns: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "COLUMN"}
    add("--response", **columns, help="the columns to model; not needed if the file has only one")
    optional: dict[str, Any] = columns | {"nargs": "*"}
    add("--all-except", **optional, help="or model every column but these and the covariates")
    add("--covariates", **columns, help="numeric or text columns that the mixture depends on")
    add("--categorical", **columns, help="responses that hold categories")
    add("--ordinal", **columns, help="responses that hold ratings")
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add("--kinds", **several, metavar="[NAME=]KIND", help="real, count, positive or angle:PERIOD")
    add(
        "--exposure", **several, metavar="[NAME=]COLUMN", help="the time or size over which rows were counted"
    )
    add("--subject", metavar="COLUMN", help="the column that says whose each row is; a subject has one label")
    add("--random", **optional, help="give subjects random intercepts, and slopes on these covariates")
    values: dict[str, Any] = columns | {"metavar": "[NAME=]VALUE"}
    add("--floor", **values, help="detection limits: a number, a column that holds them, or auto")
    add("--ceiling", **values, help="the same at the top")
    _errors(parser)
    add("--counts", metavar="COLUMN", help="the column that says how many times each row was observed")
    add("--survey-weights", metavar="COLUMN", help="how many of the population each row stands for")
    add("--formula", help="in place of those two, such as 'log(gross) ~ year + C(country)'")
    add("--out", metavar="DIR", required=True, help="the folder for the results")
    add("--overwrite", action="store_true", help="replace results that are already there")
    _grouping(parser)
    _reading(parser)
    add_prior_options(parser)
    add_shape_options(parser)
    add = parser.add_argument_group("sampling (what is left out is chosen from the data)").add_argument
    add("--seed", type=_whole(0, 2**32 - 1), default=0, metavar="N", help="the random seed (default: 0)")
    add("--chains", type=_whole(1), metavar="N", help="the number of chains")
    add("--warmup", type=_whole(0), metavar="N", help="sweeps of each chain before its first draw")
    add("--draws", type=_whole(1), metavar="N", help="draws kept from each chain")
    add("--thin", type=_whole(1), metavar="N", help="sweeps for each draw")
    add("--min-ess", type=_whole(1), metavar="N", help="effective draws at which to stop (default: 400)")
    add(
        "--until",
        choices=("groups", "components"),
        help="what must settle (default: groups, with the density)",
    )
    add("--capacity", type=_whole(1), metavar="N", help="the most components that a chain can hold")
    add("--dtype", choices=("float32", "float64"), default="float32", help="the precision (default: float32)")
    _running(parser)


def _errors(parser: argparse.ArgumentParser) -> None:
    text = "the responses' standard errors: numbers, or the columns that hold them"
    parser.add_argument("--errors", nargs="+", action="extend", metavar="[NAME=]VALUE", help=text)


def _summary(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT", help=_FIT_HELP)
    parser.add_argument("--full", action="store_true", help="add the priors, the scores and the diagnostics")
    _grouping(parser)


def _relate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", metavar="FIT", help=_FIT_HELP)
    add("file", metavar="FILE", help="the rows that were fitted, in their order")
    columns: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "COLUMN"}
    add("--outcomes", **columns, help="to give each group's mean or shares of, one at a time")
    add("--predictors", **columns, help="to give odds ratios of membership for, all together")
    add("--categorical", **columns, help="those of them whose numbers are categories")
    add("--reference", type=_whole(0), default=0, metavar="GROUP", help="of the odds ratios (default: 0)")
    add("--level", type=_level, default=0.9, help="the probability of the intervals (default: 0.9)")
    _grouping(parser)
    _reading(parser)


def _compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", metavar="FIT", help=_FIT_HELP)
    add("--up-to", type=_whole(2), default=6, metavar="K", help="the most components (default: 6)")
    add("--seed", type=_whole(0, 2**32 - 1), default=0, metavar="N", help="the random seed (default: 0)")
    add("--quiet", action="store_true", help="show no progress")


def _predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", metavar="FIT", help=_FIT_HELP)
    add("file", metavar="FILE", help="new rows: covariates give predictions, and responses give clusters")
    _errors(parser)
    add("--level", type=_level, default=0.9, help="the probability of the prediction interval (default: 0.9)")
    add("--out", metavar="FILE", help="the CSV file to write (default: standard output)")
    add("--overwrite", action="store_true", help="replace that file if it exists")
    _grouping(parser)
    _reading(parser)


def _resume(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", metavar="FIT", help=_FIT_HELP)
    add("--draws", type=_whole(1), metavar="N", help="add this many draws to each chain")
    add("--out", metavar="DIR", help="the folder for the results (default: update the fit's own)")
    add("--overwrite", action="store_true", help="replace results that are already in that other folder")
    _grouping(parser)
    _running(parser)


def _prior(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--dimensions", type=_whole(1), default=1, metavar="D", help="response columns (default: 1)")
    add("--rows", type=_whole(1), metavar="N", help="rows of data, which only a Dirichlet process needs")
    add("--mean", type=float, metavar="M", help="find the power-exponential prior whose K has this mean")
    add("--sd", type=float, metavar="S", help="and this standard deviation (default: that of a fixed rho)")
    add_prior_options(parser)


def _cache(parser: argparse.ArgumentParser) -> None:
    fill: dict[str, Any] = {"nargs": "?", "type": int, "const": 10, "default": 0, "metavar": "COLUMNS"}
    parser.add_argument("--fill", **fill, help="compile for tables of up to so many columns (default: 10)")
    parser.add_argument("--clear", action="store_true", help="delete the programs; later fits compile again")


def _grouping(parser: argparse.ArgumentParser) -> None:
    section = parser.add_argument_group("groups (a folder of results remembers the choice)")
    add = section.add_mutually_exclusive_group().add_argument
    add("--groups", type=_whole(1), metavar="N", help="the number of groups (default: inferred)")
    add(
        "--separation",
        type=float,
        metavar="S",
        help="how many standard deviations apart they are at least (default: 1.5)",
    )
    section.add_argument(
        "--sample-size",
        type=_whole(1),
        metavar="ROWS",
        help="that each fit for the groups sees (default: chosen)",
    )


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading (what is left out is found from the file)").add_argument
    add(
        "--missing",
        choices=("error", "drop", "marginalize"),
        default="error",
        help="incomplete rows; marginalize uses the responses that they have (default: error)",
    )
    add("--na-values", nargs="+", action="extend", metavar="TEXT", help="every spelling of a missing value")
    add(
        "--as-text",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="keep codes such as 042 and NA as written",
    )
    add("--delimiter", type=_delimiter, metavar="CHAR", help="one character, 'tab' or 'space'")
    add("--decimal", choices=(".", ","), metavar="CHAR", help="the decimal mark, '.' or ','")
    add("--encoding", metavar="NAME", help="such as cp1251 or shift_jis")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--skip-rows", type=_whole(0), metavar="N", help="the number of rows above the table")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the table starts with names")


def _running(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("running").add_argument
    switch: dict[str, Any] = {"action": argparse.BooleanOptionalAction, "default": True}
    add("--max-seconds", type=float, metavar="S", help="end the sampling after about so long, ready for more")
    add("--checkpoint", **switch, help="save the fit as it runs, so that it survives a crash (default: on)")
    add("--cache", **switch, help="use the store of compiled programs (default: on)")
    add("--quiet", action="store_true", help="print only warnings and errors")


def _whole(least: int, most: int = 2**31 - 1) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or not least <= int(text) <= most:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} to {most}")
        return int(text)

    return parse


def _level(text: str) -> float:
    if not re.fullmatch(r"0?\.\d+", text) or not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a probability such as 0.95")
    return float(text)


def _delimiter(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
