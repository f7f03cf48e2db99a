"""The sampler's log determinant, in float32 and under vmap, against direct sums over the grid."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dppjax.dpp import PowerExponential, ShiftedGamma, WhittleMatern, lattice

CAPACITY, CHAINS = 8, 32


def one_chain(repulsion, excess, nu_index, points, mask):
    kernel = repulsion.kernel(excess, nu_index)
    return repulsion.log_det(kernel, points, mask), kernel.log_normaliser


all_chains = jax.jit(jax.vmap(one_chain, (None, 0, 0, 0, 0)))


def evaluate(prior, points, mask, excess=0.0, nu_index=0):
    """(log det C, log normaliser) for `CHAINS` chains; arguments without that axis are shared."""
    points = np.broadcast_to(np.float32(points), (CHAINS, *np.shape(points)[-2:]))
    mask = np.broadcast_to(mask, points.shape[:2])
    excess, nu_index = np.full(CHAINS, excess, np.float32), np.full(CHAINS, nu_index, np.int32)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        return tuple(
            map(np.asarray, all_chains(prior.build(points.shape[2]), excess, nu_index, points, mask))
        )


def direct(prior, points, extent, **parameters):
    """The same from a QR factorisation of the Fourier features, which loses half as many digits as C."""
    d = points.shape[1]
    frequencies = lattice.grid(extent, d)
    phi = prior.phi(np.linalg.norm(frequencies, axis=1), d, **parameters)
    features = np.sqrt(phi / (1 - phi))[:, None] * np.exp(2j * np.pi * frequencies @ np.float64(points).T)
    diagonal = np.linalg.qr(features[np.argsort(-phi)], mode="r").diagonal()
    with np.errstate(divide="ignore"):
        return 2 * np.log(np.abs(diagonal)).sum(), np.log(np.expm1(-np.log1p(-phi).sum()))


def patterns(d, smallest_spread=1.0):
    """Patterns of 1 to 8 points in scattered slots, crowded into cubes of side `smallest_spread` to 1."""
    generator = np.random.default_rng(d)
    spread = np.geomspace(smallest_spread, 1, CHAINS)[:, None, None]
    points = spread * generator.random((CHAINS, CAPACITY, d)) + generator.random((CHAINS, 1, d))
    mask = np.array([generator.permutation(CAPACITY) <= chain % CAPACITY for chain in range(CHAINS)])
    return np.float32(points), mask


@pytest.mark.parametrize(
    ("prior", "d", "extent"),
    [
        (PowerExponential(3), 1, 50),
        (PowerExponential(1.2), 1, 50),
        (PowerExponential(9, nu=10), 1, 50),
        (PowerExponential(20, nu=1, n_frequencies=71), 1, 71),
        (PowerExponential(1.2), 2, 10),
        (PowerExponential(40), 2, 36),
        (PowerExponential(3, s=0.3), 2, 25),
        pytest.param(PowerExponential(3, s=0.95), 2, 10, marks=pytest.mark.slow),
        (PowerExponential(5), 3, 6),
        pytest.param(WhittleMatern(0.1, 2, n_frequencies=6), 2, 6, marks=pytest.mark.slow),
        (PowerExponential(5, nu=4, n_frequencies=3), 3, 3),
    ],
)
def test_spread_points_are_right_and_crowded_ones_right_or_refused(prior, d, extent):
    for smallest_spread in (1, 1e-4):
        points, mask = patterns(d, smallest_spread)
        log_det, log_normaliser = evaluate(prior, points, mask)
        expected = np.array([direct(prior, p[m], extent) for p, m in zip(points, mask, strict=True)])
        refused = log_det == -np.inf
        assert log_det[~refused] == pytest.approx(expected[~refused, 0], abs=0.05)
        assert log_normaliser == pytest.approx(expected[:, 1], rel=1e-5, abs=1e-5)
        if smallest_spread == 1:
            assert log_det == pytest.approx(expected[:, 0], abs=1e-3)


@pytest.mark.parametrize(("d", "extent"), [(1, 50), (2, 10)])
def test_no_pair_is_missed_when_the_last_slots_are_idle_in_every_chain(d, extent):
    prior, points = PowerExponential(3), patterns(d)[0][0]
    for count in range(1, CAPACITY + 1):
        log_det = evaluate(prior, points, np.arange(CAPACITY) < count)[0]
        assert log_det == pytest.approx(direct(prior, points[:count], extent)[0], abs=1e-3)


def test_each_chain_has_its_own_rho_and_nu():
    prior = PowerExponential(ShiftedGamma(), nu=[1, 2, 5])
    repulsion, excess, nu_index = prior.build(), np.linspace(3, 9, CHAINS), np.arange(CHAINS) % 3
    points, mask = patterns(1)
    values = np.column_stack(evaluate(prior, points, mask, excess, nu_index))
    for chain in range(CHAINS):
        index = nu_index[chain]
        rho = repulsion.rho_floors[index] + excess[chain]
        expected = direct(prior, points[chain][mask[chain]], 50, rho=rho, nu=prior.nu[index])
        assert values[chain] == pytest.approx(expected, abs=1e-3)


def test_a_chain_does_not_depend_on_its_neighbours():
    points, mask = patterns(2)
    alone, _ = evaluate(PowerExponential(), points, mask, excess=1.0)
    wild = np.resize([1, 20, 1, 1e12, 1, np.inf, 1, np.nan], CHAINS)
    together, _ = evaluate(PowerExponential(), points, mask, excess=wild)
    assert np.array_equal(together[::2], alone[::2])
    assert not np.isnan(together).any()


def test_ten_dimensions_against_the_product_of_sums():
    prior, line, orders = PowerExponential(6), np.arange(-6, 7), np.arange(1, 50)
    points, mask = patterns(10, smallest_spread=0.01)
    terms = (prior.phi(np.abs(line), d=10) / 0.5) ** orders[:, None]
    total = np.sum(0.5**orders * terms.sum(axis=1) ** 10 / orders)
    log_det, log_normaliser = evaluate(prior, points, mask)
    assert log_normaliser == pytest.approx(np.log(np.expm1(total)), abs=1e-4)
    for value, pattern, used in zip(log_det, np.float64(points), mask, strict=True):
        lags = pattern[used, None] - pattern[None, used]
        matrix = (np.cos(2 * np.pi * lags[..., None] * line) @ terms.T).prod(axis=2) @ 0.5**orders
        assert value == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-3)


@pytest.mark.parametrize(("rho", "nu"), [(0.8, 2), (1.2, 2), (3, 10)])
@pytest.mark.parametrize("span", [0.4, 2 / 3])
def test_eight_clusters_are_not_refused_by_a_prior_that_expects_few(rho, nu, span):
    jitter = 0.005 * np.random.default_rng(0).normal(size=(CHAINS, 8, 1))
    prior, points = PowerExponential(rho, nu), np.float32(span * np.linspace(-0.5, 0.5, 8)[:, None] + jitter)
    expected = [direct(prior, pattern, 50)[0] for pattern in points]
    assert evaluate(prior, points, True)[0] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("d", [1, 2])
def test_no_points_repeated_points_and_nan(d):
    points = patterns(d)[0][0]
    assert (evaluate(PowerExponential(), points, False)[0] == 0).all()
    for second in (points[0], np.nan):
        points[1] = second
        assert (evaluate(PowerExponential(), points, True)[0] == -np.inf).all()


def test_nested_vmap_and_branches():
    prior = PowerExponential(3, nu=3, n_frequencies=3)
    points, repulsion = patterns(2)[0][:6, :3], prior.build(2)

    def branch(pattern):
        def log_det():
            return one_chain(repulsion, 0.0, 0, pattern, np.ones(3, bool))[0]

        return jax.lax.cond(pattern[0, 0] > -1, log_det, lambda: pattern[0, 0])

    values = jax.jit(jax.vmap(jax.vmap(branch)))(points.reshape(2, 3, 3, 2))
    assert np.ravel(values) == pytest.approx([direct(prior, pattern, 3)[0] for pattern in points], abs=1e-4)


@pytest.mark.parametrize("d", [1, 2])
@settings(derandomize=True, database=None, deadline=None, max_examples=20)
@given(data=st.data())
def test_order_padding_and_shifts_round_the_window_change_nothing(d, data):
    # On a lattice of 64ths, shifted points are exact in float32.
    point = st.tuples(*[st.integers(-32, 31)] * d)
    pattern = np.array(data.draw(st.lists(point, min_size=1, max_size=6, unique=True))) / 64
    prior, count = PowerExponential(data.draw(st.floats(3, 12))), len(pattern)
    expected = evaluate(prior, np.pad(pattern, ((0, CAPACITY - count), (0, 0))), np.arange(CAPACITY) < count)

    slots = data.draw(st.permutations(range(CAPACITY)))[:count]
    shift = np.array(data.draw(point)) / 64 + data.draw(st.integers(-3, 3))
    moved = np.full((CAPACITY, d), data.draw(st.floats(width=32)))
    moved[slots] = (pattern + shift) % 1 if data.draw(st.booleans()) else pattern + shift
    log_det, _ = evaluate(prior, moved, np.isin(np.arange(CAPACITY), slots))
    assert np.isfinite(log_det).all()
    assert log_det == pytest.approx(expected[0], abs=1e-3)
