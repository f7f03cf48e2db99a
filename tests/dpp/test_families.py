"""The families' formulas, users' own densities, records and error messages."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

from dppjax.dpp import (
    GeneralizedCauchy,
    PowerExponential,
    ShiftedGamma,
    SpectralDensity,
    WhittleMatern,
    spectral_from_record,
)
from dppjax.errors import DppjaxWarning, InputError


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("prior", [PowerExponential(4, 3), WhittleMatern(0.1, 2), GeneralizedCauchy(0.1, 2)])
def test_rho_is_the_integral_of_phi(prior, d):
    sphere = 2 * np.pi ** (d / 2) / special.gamma(d / 2)
    integral, _ = integrate.quad(lambda r: sphere * r ** (d - 1) * prior.phi(r, d), 0, np.inf)
    assert prior.build(d).rho_floors[0] == pytest.approx(integral)
    assert prior.phi(0, d) == pytest.approx(0.5)


@pytest.mark.parametrize("numpy", [np, jnp])
def test_own_density_is_the_family_that_it_copies(numpy):
    own = SpectralDensity(lambda r: 0.5 * (1 + numpy.square(0.2 * np.pi * r)) ** -2.5)
    family, key = WhittleMatern(0.1, 2), jax.random.key(0)
    pairs = zip(jax.tree.leaves(own.build().spectrum), jax.tree.leaves(family.build().spectrum), strict=True)
    for ours, theirs in pairs:
        assert ours == pytest.approx(theirs, rel=1e-12)
    assert own.prior_k() == pytest.approx(family.prior_k())
    assert np.array_equal(own.simulate(key), family.simulate(key))


def test_rho_and_the_points_may_be_traced():
    prior, rhos = PowerExponential(n_frequencies=5), np.float32([1, 2])
    traced = jax.jit(jax.vmap(lambda rho, point: prior.log_density(point, rho=rho)))(rhos, np.zeros((2, 1)))
    for value, rho in zip(traced, rhos, strict=True):
        phi = prior.eigenvalues(rho=rho)
        assert value == pytest.approx(
            np.log(np.sum(phi / (1 - phi))) - prior.log_normaliser(rho=rho), abs=1e-5
        )


@pytest.mark.parametrize(
    "prior",
    [
        PowerExponential(),
        PowerExponential(np.float32(2.5), nu=np.array([1, 5]), s=0.7, n_frequencies=np.int64(20)),
        PowerExponential(ShiftedGamma(2, 3, epsilon=0.1), nu=[2]),
        WhittleMatern(0.1, [1, 2], fraction=0.3),
        GeneralizedCauchy(0.2, 2),
    ],
)
def test_record_round_trip(prior):
    assert spectral_from_record(json.loads(json.dumps(prior.to_record()))) == prior


@pytest.mark.parametrize("d", [1, 2, 3])
def test_own_density_is_saved_as_a_table(d):
    prior = SpectralDensity(lambda r: 0.5 * np.exp(-r))
    loaded = spectral_from_record(json.loads(json.dumps(prior.to_record(d))))
    assert np.array_equal(loaded.eigenvalues(d), prior.eigenvalues(d))


def test_a_grid_that_cuts_off_the_density_warns():
    with pytest.warns(DppjaxWarning, match="Raise `n_frequencies`"):
        PowerExponential(20, n_frequencies=10).build()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PowerExponential(rho=0), "rho is 0.* try rho=3"),
        (lambda: PowerExponential(rho=np.nan), "rho is nan"),
        (lambda: PowerExponential(rho="3"), "rho is '3'"),
        (lambda: PowerExponential(nu=[]), "nu is ..; pass"),
        (lambda: PowerExponential(nu=[2, 2]), "`nu` repeats"),
        (lambda: PowerExponential(nu=0.01), "`nu` must be at least"),
        (lambda: PowerExponential(s=1), "s is 1.* between 0 and 1"),
        (lambda: PowerExponential(s=0.04), "`epsilon` = 0.05 must be below the peak"),
        (lambda: PowerExponential(3, s=0.3).build(10), "`s` = 0.3 .* Leave `s` out"),
        (lambda: PowerExponential(n_frequencies=2.5), "n_frequencies is 2.5.* whole"),
        (lambda: ShiftedGamma(shape=-1), "shape is -1"),
        (lambda: ShiftedGamma(rate=1e-9), "Raise `rate`"),
        (lambda: WhittleMatern(alpha=0, nu=2), "alpha is 0"),
        (lambda: GeneralizedCauchy(0.1, 2, fraction=1), "fraction is 1"),
        (lambda: SpectralDensity(0.5), "`function` must be a function"),
        (lambda: SpectralDensity(lambda r: np.exp(-r)), "gives 1 at radius 0"),
        (lambda: SpectralDensity(lambda r: 0.5), "one real number for each radius"),
        (lambda: SpectralDensity(lambda r: 0.5 if r < 2 else 0), "np.vectorize"),
        (lambda: SpectralDensity(lambda r: 0 * r).build(), "allows no points"),
        (lambda: PowerExponential(nu=3).build(10), r"d <= 5, but d = 10. Use PowerExponential\(nu=2\)"),
        (lambda: WhittleMatern(0.1, 2).prior_k(100), "d <= 5, but d = 100"),
        (lambda: WhittleMatern(0.1, 2, n_frequencies=1000).build(5), "the limit is 100,000. Use at most 4"),
        (lambda: PowerExponential().build(0), "d is 0.* whole"),
        (lambda: PowerExponential().phi(1), "`rho` is random"),
        (lambda: WhittleMatern(0.1, [1, 2]).phi(1), "`nu` is random"),
        (lambda: WhittleMatern(0.1, 2).phi(1, rho=2), "`rho` is not a parameter"),
        (lambda: PowerExponential(3).pair_correlation(-1), "distance must hold"),
        (lambda: PowerExponential(3).log_density([0.1, np.nan]), "`points` holds NaN"),
        (lambda: PowerExponential(3).log_density(np.zeros((2, 2, 2))), "`points` must be"),
        (lambda: PowerExponential(3).log_density([0.1, 0.2], [True]), "`mask` must hold"),
        (lambda: PowerExponential(3).log_density([0.1], window=(1, 0)), "window is.* low < high"),
        (lambda: PowerExponential(3).simulate(0.5), "key is.* one JAX key"),
        (lambda: PowerExponential.rho_for(1), "`mean_k` must be above 1"),
        (lambda: PowerExponential.rho_for(60), "Raise `n_frequencies`"),
        (lambda: spectral_from_record({"family": "unknown"}), "cannot be read"),
        (lambda: spectral_from_record({"family": "table", "radii": [0, 1], "phi": [0.5]}), "cannot be read"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()
