import hashlib

import numpy as np
import pandas as pd
import pytest

from examples import datasets, simulated


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    """Made-up files with the names and layouts of the paper's data sets."""
    path, generator, n = tmp_path_factory.mktemp("data"), np.random.default_rng(0), 60
    films = {
        "title": "Amélie",
        "country": generator.choice(["US", "UK", "US/UK"], n),
        "year_release": generator.integers(1950, 2015, n),
        "box_office": ["-", *(f"${amount:.2f}M" for amount in generator.lognormal(2, 1, n - 1))],
        "person_of_color": generator.integers(0, 2, n),
    }
    pd.DataFrame(films).to_csv(path / "biopics.csv", index=False, encoding="latin-1")

    air = simulated.air_quality(0, n)
    stations = {"Latitude": air.x[:, 0], "Longitude": air.x[:, 1], "AQI": np.round(50 + 30 * air.y)}
    pd.DataFrame(stations).to_csv(path / "air_quality_2020.csv", index=False)

    means = np.repeat(np.linspace(-10, 10, 8), 8)
    np.savetxt(path / "eight_components.txt", generator.normal(means, 0.2), fmt="%.4f")

    rows, truth = simulated.subsampling(0, 320)
    rows.to_csv(path / "mqr2011_sim.csv", index=False)
    truth.to_csv(path / "mqr2011_truth_means.csv", index=False)
    flat = truth[datasets.SETTING_COLUMNS].merge(pd.DataFrame({"y": [0, 100], "density": 0.01}), how="cross")
    flat.to_csv(path / "mqr2011_truth_density.csv", index=False)
    return path


@pytest.fixture(autouse=True)
def published_file(folder, monkeypatch):
    """Stand a local file in for the public one, so that no test can reach the network."""
    path = folder / "biopics.csv"
    monkeypatch.setattr(datasets, "BIOPICS_URL", path.as_uri())
    monkeypatch.setattr(datasets, "BIOPICS_SHA256", hashlib.sha256(path.read_bytes()).hexdigest())
    return path
