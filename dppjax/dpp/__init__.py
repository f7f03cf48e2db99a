"""Determinantal point processes on the unit torus: spectral densities, the log density and simulation."""

from dppjax.dpp.power_exponential import PowerExponential
from dppjax.dpp.records import spectral_from_record
from dppjax.dpp.repulsion import Repulsion
from dppjax.dpp.shifted_gamma import ShiftedGamma
from dppjax.dpp.spectral import Spectral
from dppjax.dpp.tabulated import GeneralizedCauchy, SpectralDensity, WhittleMatern

__all__ = [
    "GeneralizedCauchy",
    "PowerExponential",
    "Repulsion",
    "ShiftedGamma",
    "Spectral",
    "SpectralDensity",
    "WhittleMatern",
    "spectral_from_record",
]
