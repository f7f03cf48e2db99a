"""Regress the box office of biographical films on year, country and race, with a mixture of regressions.

The data are FiveThirtyEight's, under CC BY 4.0.
"""

import sys
from pathlib import Path

if not __package__:  # run as a script, from any folder
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import jax
import numpy as np
import pandas as pd

import dppjax
from examples import datasets, priors
from examples.options import QUICK, make_parser, plain_errors

SLOPE_VARIANCES = np.array([0.01, 0.1, 0.1, 0.1])


def paper_model(g: float, mean: float, variance: float) -> dppjax.Model:
    """Covariates in the weights and the means, given the g-prior's scale and the moments of σ²."""
    # The paper states the slopes' marginal variances, which are E(σ²) times Λ₀.
    slopes = dppjax.Slopes(covariance=SLOPE_VARIANCES / mean)
    return priors.covariate_model(g, priors.variance_prior(mean, variance), rho_rate=1, slopes=slopes)


def typical_films(data: dppjax.Data) -> pd.DataFrame:
    """Covariates for each country and race, in the average year."""
    year = data.x[:, data.x_names.index("year")].mean()
    films = {
        f"{country}, {race}": [year, country == "UK", country == "other", race == "white"]
        for country in ("US", "UK", "other")
        for race in ("white", "of colour")
    }
    return pd.DataFrame.from_dict(films, orient="index", columns=list(data.x_names)).astype(float)


@plain_errors()
def main(arguments: list[str] | None = None) -> None:
    parser = make_parser(__doc__)
    parser.add_argument("path", nargs="?", help="biopics.csv (default: download it into --out)")
    parser.add_argument("--priors", choices=["default", "paper"], default="default", help="paper is Test B")
    options = parser.parse_args(arguments)
    if options.path is None:
        print(f"No path given: using {datasets.BIOPICS_URL}")
    data = datasets.biopics(options.path or datasets.download_biopics(options.out))
    options.out.mkdir(parents=True, exist_ok=True)

    model = paper_model(g=200, mean=5, variance=10) if options.priors == "paper" else None
    lengths = QUICK._asdict() if options.quick else {"until": "components"}
    fit = dppjax.run_chains(jax.random.key(options.seed), data, model=model, **lengths)
    print(fit.summary(full=True))

    films = typical_films(data)
    millions = np.exp(fit.predict_quantiles(films, [0.1, 0.5, 0.9])) / 1e6
    print("\nBox office of a new film in the average year, in millions of dollars")
    print(pd.DataFrame(millions, films.index, ["10%", "median", "90%"]).round(2))

    path = options.out / "biopics.png"
    fit.plot().savefig(path, dpi=120)
    print(f"\nWrote {path}")


if __name__ == "__main__":
    main()
