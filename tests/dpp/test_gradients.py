"""Derivatives of `log_density`, against finite differences of a value that shares none of its code."""

import math
from dataclasses import replace
from functools import cache

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from dppjax.dpp import (
    GeneralizedCauchy,
    PowerExponential,
    SpectralDensity,
    WhittleMatern,
    lattice,
    smooth,
)
from dppjax.dpp.tabulated import log_bessel_k
from dppjax.errors import InputError

CAPACITY, WINDOW, WIDTH = 6, (2.0, 6.0), 4.0
MASK = np.array([True, False, True, True, False, True])
# By name: the family, d, the reference's N, and the parameters to differentiate in.
CASES = {
    "gaussian": (PowerExponential(), 1, 50, {"rho": 3.0}),
    "lattice": (PowerExponential(), 2, 14, {"rho": 5.0}),
    "matern": (WhittleMatern(1, 1.5, n_frequencies=6), 2, 6, {"alpha": 0.08, "rho": 4.0}),
    "cauchy": (GeneralizedCauchy(1, 0.7), 1, 50, {"alpha": 0.05}),
    "steep": (PowerExponential(nu=10), 1, 50, {"rho": 4.0}),
    "high peak": (PowerExponential(s=0.98), 3, 6, {"rho": 4.0}),
    "grid": (PowerExponential(nu=3, n_frequencies=5), 2, 5, {"rho": 6.0}),
    "cauchy plane": (GeneralizedCauchy(0.2, 3, n_frequencies=7), 2, 7, {"rho": 6.0}),
    "own": (SpectralDensity(lambda r: 0.8 * np.maximum(1 - r / 5, 0)), 1, 50, {}),
}
QUICK = list(CASES)[:4]
every_case = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES]
)


def reference(name, points, parameters):
    """By a QR factorisation of the Fourier features, which stays accurate for close points."""
    family, d, extent, _ = CASES[name]
    family = replace(family, **{key: value for key, value in parameters.items() if hasattr(family, key)})
    if "rho" in parameters and not hasattr(family, "rho"):
        family = replace(family, fraction=family.fraction * parameters["rho"] / family._intensity(d))
    frequencies = lattice.grid(extent, d)
    phi = family.phi(np.linalg.norm(frequencies, axis=1), d)
    features = np.sqrt(phi / (1 - phi))[:, None] * np.exp(2j * np.pi * frequencies @ points.T / WIDTH)
    log_det = 2 * np.log(np.abs(np.linalg.qr(features[np.argsort(-phi)], mode="r").diagonal())).sum()
    constant = math.lgamma(len(points) + 1) + points.size * math.log(WIDTH)
    return log_det - constant - np.log(np.expm1(-np.log1p(-phi).sum()))


def slope(function, step):
    """At 0, with an error of the order of step⁴."""
    return (8 * (function(step) - function(-step)) - (function(2 * step) - function(-2 * step))) / (12 * step)


def patterns(d):
    """Spread; on and near the window's ends; a close pair; a close pair across the ends. And their gaps."""
    spread = 2 + (np.array([0.3, 1.4, 2.2, 3.5])[:, None] * np.array([1, 3, 1.7])[:d]) % WIDTH
    ends, close, across = spread.copy(), spread.copy(), spread.copy()
    ends[0], ends[3] = 2.0, 5.9
    close[1] = close[0] + 2.0**-12
    across[0], across[3] = 2 + 2.0**-12, 6 - 2.0**-12
    padded = np.full((4, CAPACITY, d), np.nan)
    padded[:, MASK] = np.float32([spread, ends, close, across])
    return padded, [0.3, 0.1, 2.0**-12, 2.0**-11]


@cache
def mapped(name):
    family = CASES[name][0]

    def log_density(points, mask, parameters):
        return family.log_density(points, mask, window=WINDOW, **parameters)

    return jax.jit(jax.vmap(jax.value_and_grad(log_density, (0, 2))))


def evaluate(name, points, masks=MASK, dtype="float32", **changes):
    parameters = {key: np.full(4, value, dtype) for key, value in (CASES[name][3] | changes).items()}
    with jax.enable_x64(dtype == "float64"), jax.numpy_rank_promotion("raise"):
        found = mapped(name)(points.astype(dtype), np.broadcast_to(masks, (4, CAPACITY)), parameters)
    chex.assert_type(jax.tree.leaves(found), np.dtype(dtype).type)
    return jax.device_get(found)


@every_case
@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
def test_gradients_match_finite_differences(name, dtype):
    _, d, _, parameters = CASES[name]
    padded, gaps = patterns(d)
    values, (in_points, in_parameters) = evaluate(name, padded, dtype=dtype)
    assert not in_points[:, ~MASK].any()
    for index, (points, gap) in enumerate(zip(padded[:, MASK], gaps, strict=True)):
        # A close pair costs float64 about gap² of its digits, and float32 is no better than its parameters.
        tolerance = 2e-5 if dtype == "float32" else 1e-7 + 1e-13 / gap**2
        assert values[index] == pytest.approx(reference(name, points, parameters), abs=5 * tolerance)
        expected = [
            slope(lambda step, move=move, at=points: reference(name, at + step * move, parameters), gap / 300)
            for move in np.eye(points.size).reshape(-1, *points.shape)
        ]
        assert in_points[index, MASK].ravel() == pytest.approx(expected, rel=tolerance, abs=tolerance)
        for key, value in parameters.items():

            def moved(step, key=key, value=value, points=points):
                return reference(name, points, parameters | {key: value * (1 + step)})

            assert in_parameters[key][index] * value == pytest.approx(slope(moved, 1e-3), abs=5 * tolerance)


@pytest.mark.parametrize("name", QUICK)
def test_a_pattern_without_density_has_a_zero_gradient_and_spoils_no_other(name):
    points, masks = patterns(CASES[name][1])[0], np.tile(MASK, (4, 1))
    sound = evaluate(name, points)
    points[1, 2], masks[2], points[3, 0] = points[1, 0], False, np.nan
    values, gradients = found = evaluate(name, points, masks)
    assert (values[1:] == -np.inf).all()
    assert not any(leaf[1:].any() for leaf in jax.tree.leaves(gradients))
    chex.assert_trees_all_equal(*(jax.tree.map(lambda leaf: leaf[0], own) for own in (found, sound)))


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("gaussian", {"rho": [0, -1, np.inf, np.nan]}),
        ("lattice", {"rho": [0, -1, np.inf, np.nan]}),
        ("cauchy", {"alpha": [0, -0.1, np.inf, np.nan]}),
        ("matern", {"rho": [0, -1, 8.3, 4], "alpha": [0.08, 0.08, 0.08, -0.08]}),  # ρ_max is 8.29
    ],
)
def test_traced_parameters_that_give_no_dpp_give_minus_infinity(name, changes):
    values, (in_points, in_parameters) = evaluate(name, patterns(CASES[name][1])[0], **changes)
    assert (values == -np.inf).all() and not in_points.any()
    assert not any(own.any() for own in in_parameters.values())


def test_plain_numbers_replace_parameters_as_traced_ones_do():
    family, d, _, parameters = CASES["matern"]
    points = patterns(d)[0][0]
    for given in (parameters, {"alpha": 0.1}):
        value = family.log_density(points, MASK, window=WINDOW, **given)
        assert value == pytest.approx(reference("matern", points[MASK], given), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gaussian", "lattice", "cauchy"])
def test_second_derivatives_through_a_sum_over_patterns(name):
    family, d, _, parameters = CASES[name]
    ((key, value),), stack = parameters.items(), patterns(d)[0][:2, MASK]
    direction = np.random.default_rng(0).normal(size=stack.shape) / 10

    def along(step):
        def one(points):
            return family.log_density(points, window=WINDOW, **{key: value * (1 + step)})

        return jax.vmap(one)(stack + step * direction).sum()

    def expected(step):
        return sum(reference(name, own, {key: value * (1 + step)}) for own in stack + step * direction)

    second = slope(lambda first: slope(lambda step: expected(first + step), 1e-3), 1e-3)
    assert jax.jit(jax.grad(jax.grad(along)))(0.0) == pytest.approx(second, rel=1e-4)
    assert jax.jit(jax.hessian(along))(0.0) == pytest.approx(second, rel=1e-4)


def test_log_det_leaves_out_the_normalisers_gradient():
    family = PowerExponential(n_frequencies=12)

    def expected(step):
        phi = family.eigenvalues(rho=2 + step)
        return np.log(np.sum(phi / (1 - phi)))

    found = jax.grad(lambda rho: family.log_det([0.2], rho=rho))(2.0)
    assert found == pytest.approx(slope(expected, 1e-3), rel=1e-5)


@pytest.mark.parametrize("peak", [1e-4, 0.3, 0.5, 0.9, 0.99])
def test_the_sum_rule_gives_every_eigenvalue_up_to_its_peak(peak):
    orders, weights = smooth.sum_rule(smooth.GaussianKernel.up_to(peak, 2).n_octaves)
    phi = peak * np.geomspace(1e-9, 1, 3000)
    assert phi[:, None] ** orders @ weights == pytest.approx(phi / (1 - phi), rel=1e-8, abs=0)
    assert phi[:, None] ** orders @ (weights / orders) == pytest.approx(-np.log1p(-phi), rel=1e-8, abs=0)


def test_the_bessel_function_and_its_derivatives():
    x = np.geomspace(1e-10, 1e5, 61)
    function = jax.jit(lambda nu, x, *changes: jax.jvp(log_bessel_k, (nu, x), changes))
    for nu in (0.01, 0.3, 1.0, 2.5, 20.0):
        with jax.enable_x64(True):
            (value, in_nu), (_, in_x) = jax.device_get([function(nu, x, 1.0, 0 * x), function(nu, x, 0.0, x)])
        assert value + x == pytest.approx(np.log(special.kve(nu, x)), rel=1e-12, abs=1e-10)
        assert in_x == pytest.approx(nu - x * special.kve(nu + 1, x) / special.kve(nu, x), rel=1e-9)
        expected = slope(lambda step, nu=nu: np.log(special.kve(nu + step, x)), 1e-3)
        assert in_nu == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: PowerExponential(3).log_density([0.1], alpha=x), "`alpha` is not a parameter"),
        (lambda x: PowerExponential(x), r"`rho` is traced.*log_density\(points, rho=rho\)"),
        (lambda x: WhittleMatern(x, 2), "`alpha` is traced"),
        (lambda x: PowerExponential(3).log_density([0.1], nu=x), "`nu` is traced"),
        (lambda x: PowerExponential().log_density([0.1], rho=jnp.stack([x, x])), r"one real.*shape \(2,\)"),
        (lambda x: WhittleMatern(0.1, 2).log_density([0.1], alpha=x > 0), "one real.*type bool"),
        (lambda x: WhittleMatern(0.1, 2).log_density([0.1], alpha=-1), "alpha is -1"),
        (lambda x: WhittleMatern(0.1, 2).log_density([0.1], rho=3), "below rho_max, which is 2.122"),
        (lambda x: WhittleMatern(0.1, [1, 2]).log_density([0.1], alpha=x), "`nu` is random"),
        (lambda x: PowerExponential(3).log_density([x, x], [1, 0]), "`mask` must hold.*type int"),
        (lambda x: PowerExponential(3).log_density([1j * x]), "`points` must be.*complex"),
        (lambda x: PowerExponential(3).log_density(["a"]), "`points` must be"),
        (lambda x: PowerExponential(3).log_density([[0.1], [0.1, 0.2]]), "`points` must be"),
        (lambda x: PowerExponential(3).fit([x]), "outside jit"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(InputError, match=message):
        jax.eval_shape(call, 0.1)
