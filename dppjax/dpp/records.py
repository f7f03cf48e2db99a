"""Spectral densities from the plain dictionaries that saved fits hold."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from dppjax.dpp.power_exponential import PowerExponential
from dppjax.dpp.shifted_gamma import ShiftedGamma
from dppjax.dpp.spectral import Spectral
from dppjax.dpp.tabulated import GeneralizedCauchy, SpectralDensity, WhittleMatern
from dppjax.errors import InputError


@dataclass(frozen=True, repr=False)
class _SavedFunction:
    """A user's φ: exact at the radii of the grid that it was saved for, and linear between them."""

    radii: tuple[float, ...]
    phi: tuple[float, ...]

    def __call__(self, radii: Float[np.ndarray, " radius"]) -> Float[np.ndarray, " radius"]:
        return np.interp(radii, self.radii, self.phi, right=0)

    def __repr__(self) -> str:
        return f"<table of {len(self.radii)} radii>"


def spectral_from_record(record: dict[str, Any]) -> Spectral:
    """The inverse of `Spectral.to_record`. Nothing in the record is run as code."""
    try:
        arguments = dict(record)
        family = arguments.pop("family")
        if family == "table":
            table = _SavedFunction(tuple(arguments.pop("radii")), tuple(arguments.pop("phi")))
            return SpectralDensity(table, **arguments)
        if isinstance(arguments.get("rho"), dict):
            arguments["rho"] = ShiftedGamma(**arguments["rho"])
        kinds: Any = {kind._kind: kind for kind in (PowerExponential, WhittleMatern, GeneralizedCauchy)}
        return kinds[family](**arguments)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The saved spectral density cannot be read ({type(error).__name__}: {error}). The file is "
            f"damaged or comes from a newer dppjax: fit again, or upgrade."
        ) from error
