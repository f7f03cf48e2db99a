"""The data set that ships with the package."""

from importlib.resources import files

import numpy as np
from jaxtyping import Float


def load_galaxy() -> Float[np.ndarray, "82"]:
    """The velocities of 82 galaxies in the Corona Borealis region, in 1000 km/s.

    Measured by Postman, Huchra and Geller (1986) and first fitted as a mixture by Roeder (1990). The values
    are those of `galaxies` in R's MASS package.
    """
    lines = files("dppjax.data").joinpath("galaxy.txt").read_text(encoding="ascii").splitlines()
    return np.loadtxt(lines) / 1000
