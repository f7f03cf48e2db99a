"""Cluster the velocities of 82 galaxies with every choice left to its default."""

import argparse
from pathlib import Path

import dppjax


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="where to write (default: results)")
    parser.add_argument("--quick", action="store_true", help="a run too short to trust, to see that it works")
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    lengths = {"n_chains": 4, "n_warmup": 50, "n_draws": 50} if options.quick else {}

    fit = dppjax.run_chains(0, dppjax.load_galaxy(), **lengths)
    print(fit.summary())

    path = options.out / "galaxy.png"
    fit.plot().savefig(path, dpi=120)
    print(f"\nWrote {path}")


if __name__ == "__main__":
    main()
