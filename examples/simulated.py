"""Made-up data, for examples that are run without a file."""

from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

import dppjax


def subsampling(seed: int, n: int = 1000) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Rows from two regressions whose shares depend on x, and the exact E(y | x) at 12 settings."""

    def parts(x: pd.DataFrame) -> tuple[pd.Series, pd.Series, pd.Series]:
        return expit(x.x2 + x.x3 - x.x1 - 1), 22 + 5 * x.x3, 62 - 4 * x.x1

    generator = np.random.default_rng(seed)
    rows = pd.DataFrame(generator.integers(0, 2, (n, 2)), columns=["x2", "x3"])
    rows.insert(0, "x1", generator.normal(0, 1.2, n))
    share, low, high = parts(rows)
    rows.insert(0, "y", np.where(generator.random(n) < share, high, low) + generator.normal(0, 9, n))

    truth = pd.DataFrame(product([0, 1], [0, 1], [-1, 0, 1]), columns=["x3", "x2", "x1"]).iloc[:, ::-1]
    share, low, high = parts(truth)
    return rows, truth.assign(mean=share * high + (1 - share) * low)


def air_quality(seed: int, n: int = 400) -> dppjax.Data:
    """Stations across North America: clean in the north-east, and smoky in the north-west."""
    generator = np.random.default_rng(seed)
    latitude, longitude = generator.uniform(25, 52, n), generator.uniform(-124, -70, n)
    smoky = generator.random(n) < expit((latitude - 40) / 3 - (longitude + 108) / 3)
    clean = generator.random(n) < expit((latitude - 38) / 3 + (longitude + 90) / 5)
    index = generator.normal(np.select([smoky, clean], [120, 18], 48), np.select([smoky, clean], [25, 5], 10))
    return dppjax.Data(
        {"aqi": (index - index.mean()) / index.std(ddof=1)}, {"latitude": latitude, "longitude": longitude}
    )
