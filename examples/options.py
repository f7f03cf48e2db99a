"""The options and the handling of errors that the examples share."""

import argparse
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import dppjax


class Lengths(NamedTuple):
    """The size of a run. The fields are keywords of `run_chains` and `run_replicates`."""

    n_chains: int
    n_warmup: int
    n_draws: int
    thin: int

    def times(self, factor: float) -> "Lengths":
        """A longer run thins more, so that it needs no more memory. A shorter one thins less, at first."""
        sweeps = self.n_draws * self.thin * factor
        thin = max(round(self.thin * factor), 1)
        return Lengths(self.n_chains, round(self.n_warmup * factor), max(round(sweeps / thin), 8), thin)


QUICK = Lengths(n_chains=2, n_warmup=20, n_draws=20, thin=1)


def make_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results"), help="where to write (default: results)")
    parser.add_argument("--seed", type=seed, default=0, help="of every random choice (default: 0)")
    parser.add_argument("--quick", action="store_true", help="a run too short to trust, to see that it works")
    return parser


def add_length(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--length", type=multiplier, default=1.0, help="multiplies the sweeps (default: 1)")


def seed(text: str) -> int:
    if not 0 <= (value := int(text)) < 2**31:
        raise argparse.ArgumentTypeError(f"{text} is out of range; pass 0 to {2**31 - 1}")
    return value


def multiplier(text: str) -> float:
    if not 0 < (value := float(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a positive number")
    return value


@contextmanager
def plain_errors() -> Iterator[None]:
    """End with one line, and no traceback, if the fault is in the user's files or options."""
    try:
        yield
    except (dppjax.InputError, OSError) as error:
        sys.exit(f"error: {error}")
