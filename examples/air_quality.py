"""Cluster air quality readings, with weights that vary over latitude and longitude."""

import sys
from pathlib import Path

if not __package__:  # run as a script, from any folder
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import jax
import pandas as pd
from matplotlib.figure import Figure

import dppjax
from examples import datasets, priors, simulated
from examples.options import QUICK, make_parser, plain_errors

CITIES = pd.DataFrame(
    {"latitude": [40.71, 38.58, 25.69], "longitude": [-74.01, -121.49, -100.32]},
    index=["New York", "Sacramento", "Monterrey"],
)


def paper_model(g: float, mean: float, variance: float) -> dppjax.Model:
    """Covariates in the weights only, given the g-prior's scale and the moments of σ²."""
    # A guess: the paper gives no prior for ρ here, but E(K) = 2, which its subsampling study's rate yields.
    return priors.covariate_model(g, priors.variance_prior(mean, variance), rho_rate=1.2)


def map_and_cities(clustered: dppjax.Fit, predicting: dppjax.Fit) -> Figure:
    """The stations by cluster, beside the density of a new reading in three cities."""
    figure = Figure(figsize=(11, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    clustered.plot_clusters("longitude", "latitude", loss="binder", ax=left)
    density = predicting.density(x=CITIES)
    for city, mean, lower, upper in zip(
        CITIES.index, density.mean, density.lower, density.upper, strict=True
    ):
        right.plot(density.grid, mean, label=city)
        right.fill_between(density.grid, lower, upper, alpha=0.2)
    right.set(xlabel="standardised index", ylabel="density, with a 90% band")
    right.legend()
    return figure


@plain_errors()
def main(arguments: list[str] | None = None) -> None:
    parser = make_parser(__doc__)
    parser.add_argument("path", nargs="?", help="a table of Latitude, Longitude and AQI (default: simulate)")
    parser.add_argument("--priors", choices=["default", "paper"], default="default", help="paper is Test AQ1")
    options = parser.parse_args(arguments)
    if options.path is None:
        print("No path given: these readings are SIMULATED, and say nothing about real air.")
    data = datasets.air_quality(options.path) if options.path else simulated.air_quality(options.seed)
    options.out.mkdir(parents=True, exist_ok=True)

    # Naming Softmax alone keeps the place out of the means, so that a cluster is one level of pollution.
    model = dppjax.Model(weights=dppjax.Softmax())
    if options.priors == "paper":
        model = paper_model(g=1000, mean=2, variance=1)
    lengths = QUICK._asdict() if options.quick else {"until": "components"}
    fit = dppjax.run_chains(jax.random.key(options.seed), data, model=model, **lengths)
    print(fit.summary(full=True))
    print("\nThe expected index, in standard deviations from the stations' mean")
    print(CITIES.assign(expected=fit.predict(CITIES)).round(2))

    path = options.out / "air_quality.png"
    figure = map_and_cities(fit, fit)
    figure.suptitle("Air quality" if options.path else "Simulated air quality")
    figure.savefig(path, dpi=120)
    print(f"\nWrote {path}")


if __name__ == "__main__":
    main()
