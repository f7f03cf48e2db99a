"""The paper's way of stating priors, in dppjax's terms."""

import numpy as np

import dppjax


def variance_prior(mean: float, variance: float) -> dppjax.InverseGamma:
    """The inverse gamma law with these moments. An infinite variance gives the shape 2."""
    shape = 2 + mean**2 / variance
    return dppjax.InverseGamma(shape, mean * (shape - 1))


def covariate_model(
    g: float, variance: dppjax.InverseGamma, rho_rate: float, slopes: dppjax.Slopes | None = None
) -> dppjax.Model:
    """The paper's form: covariates as given, and no intercept in the weights. It states no window."""
    return dppjax.Model(
        locations=dppjax.PowerExponential(rho=dppjax.ShiftedGamma(1, rho_rate), nu=2),
        variance=variance,
        weights=dppjax.Softmax(g=g, intercept=False),
        slopes=slopes,
        standardize=False,
    )


def linear_dependent_dp(
    mass: float | dppjax.Gamma, variance: dppjax.InverseGamma | None = None
) -> dppjax.Model:
    """A Dirichlet process mixture of regressions, with dppjax's default base measure."""
    return dppjax.Model(weights=dppjax.DirichletProcess(mass), slopes=dppjax.Slopes(), variance=variance)


def ppmx(means: np.ndarray, sds: np.ndarray, repulsive: bool) -> dppjax.Model:
    """For a response, a numeric covariate and categorical ones, after ppmSuite's defaults.

    A cluster has about a third of the response's variance and a tenth of the covariate's.
    """
    return dppjax.Model(
        locations=None if repulsive else dppjax.IndependentNormal(means, sds),
        weights=None if repulsive else dppjax.DirichletProcess(1),
        variance=dppjax.InverseGamma(5, 4 * sds**2 / [3, 10]),
        covariance="diagonal",
        categories=dppjax.Dirichlet(0.1),
    )
