"""The prior law of K, and the ρ that gives a wanted mean."""

import itertools

import numpy as np
import pytest
from scipy import integrate, stats

from dppjax.dpp import PowerExponential, ShiftedGamma, SpectralDensity, WhittleMatern, counts


def mean(law):
    return law @ np.arange(len(law))


def head(law, length=25):
    return np.pad(law, (0, length))[:length]


@pytest.mark.parametrize(("d", "extent"), [(1, 3), (2, 1)])
def test_law_against_every_subset_of_a_small_grid(d, extent):
    prior = SpectralDensity(lambda r: 0.9 * np.exp(-3 * r), n_frequencies=extent)
    phi = prior.eigenvalues(d).ravel()
    kept = np.array(list(itertools.product([0, 1], repeat=len(phi))))
    expected = np.bincount(kept.sum(axis=1), np.where(kept, phi, 1 - phi).prod(axis=1))
    assert prior.prior_k(d, nonempty=False) == pytest.approx(expected, abs=1e-12)
    assert prior.prior_k(d) == pytest.approx(np.r_[0, expected[1:]] / (1 - expected[0]), abs=1e-12)


@pytest.mark.parametrize("d", [2, 3, 10])
def test_moments_on_the_whole_lattice(d):
    prior = PowerExponential(6)
    profile = prior.phi(np.abs(np.arange(-30, 31)), d) / 0.5
    first, second = 0.5 * profile.sum() ** d, 0.25 * np.sum(profile**2) ** d
    law = prior.prior_k(d, nonempty=False)
    assert mean(law) == pytest.approx(first)
    assert law @ (np.arange(len(law)) - first) ** 2 == pytest.approx(first - second)
    assert np.log(law[0]) == pytest.approx(-prior.log_normaliser(d, nonempty=False))


@pytest.mark.parametrize("shape", [1e-3, 0.3, 1, 4, 50, 1e6])
def test_the_quadrature_gives_the_laplace_transform_of_a_gamma_law(shape):
    nodes, weights = counts.gamma_quadrature(shape, 2, 0.4)
    at = np.array([0.1, 1, 5]) / max(shape, 1)
    assert np.exp(-np.outer(at, nodes)) @ weights == pytest.approx((1 + at / 2) ** -shape, abs=1e-8)


@pytest.mark.parametrize(("shape", "rate", "nu"), [(1, 1, 2), (3, 2, 10)])
def test_random_rho_is_conditioned_on_a_point_before_it_is_averaged(shape, rate, nu):
    prior = PowerExponential(ShiftedGamma(shape, rate), nu)
    floor, excess = prior.build().rho_floors[0], np.linspace(0, 20, 301)
    laws = np.array([head(PowerExponential(floor + value, nu).prior_k()) for value in excess])
    expected = integrate.simpson(laws.T * stats.gamma.pdf(excess, shape, scale=1 / rate), x=excess)
    assert head(prior.prior_k()) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("family", [lambda nu: PowerExponential(2, nu), lambda nu: WhittleMatern(0.1, nu)])
def test_random_nu_is_uniform_after_conditioning(family):
    expected = np.mean([head(family(nu).prior_k()) for nu in (1, 2, 5)], axis=0)
    assert head(family([1, 2, 5]).prior_k()) == pytest.approx(expected, abs=1e-12)


def test_floor_of_rho_puts_epsilon_at_the_second_frequency():
    prior = PowerExponential(ShiftedGamma(epsilon=0.03), nu=[0.5, 2, 10])
    repulsion = prior.build()
    for index, nu in enumerate(prior.nu):
        assert repulsion.nu(index) == nu
        assert prior.phi(2, rho=float(repulsion.rho(0.0, index)), nu=nu) == pytest.approx(0.03, rel=1e-4)
    assert PowerExponential(3).build().rho(5.0, 0) == 3


@pytest.mark.parametrize("nonempty", [True, False])
@pytest.mark.parametrize(("mean_k", "nu", "d"), [(1.1, 2, 1), (6, 10, 1), (4, 2, 2), (4, 5, 3), (5, 2, 10)])
def test_rho_for_gives_the_mean(mean_k, nu, d, nonempty):
    rho = PowerExponential.rho_for(mean_k, nu=nu, d=d, nonempty=nonempty)
    assert mean(PowerExponential(rho, nu).prior_k(d, nonempty)) == pytest.approx(mean_k)
