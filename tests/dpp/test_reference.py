"""Against values computed in 400-digit arithmetic."""

import math

import jax
import numpy as np
import pytest

from dppjax.dpp import GeneralizedCauchy, PowerExponential, WhittleMatern

THREE = [-0.31, 0.02, 0.27]
EIGHT = [-0.38, -0.27, -0.16, -0.05, 0.06, 0.17, 0.28, 0.39]
# The prior, the points, log det C, D, and the mean and variance of the count.
ROWS = [
    (PowerExponential(2, 2), THREE, 3.48938394, 2.49936301, 2.0, 1.29289322),
    (PowerExponential(5, 10), THREE, 6.75356785, 6.76789364, 5.00123733, 2.66741156),
    (PowerExponential(9, 1), THREE, 7.57203659, 10.46591416, 8.97636125, 6.71713963),
    (PowerExponential(1.3, 0.5), THREE, 1.77423653, 1.73206025, 1.49978842, 1.17745027),
    (PowerExponential(4, 50), THREE, 6.15017324, 5.51618984, 4.06513999, 2.15544852),
    (WhittleMatern(0.1, 0.1), THREE, 5.65662026, 5.68826121, 5.02531695, 4.03261127),
    (WhittleMatern(0.1, 2), THREE, 1.02358374, 1.31445696, 1.06331509, 0.71393181),
    (WhittleMatern(1, 0.1), THREE, -0.50933455, 1.06016871, 0.86280164, 0.60461018),
    (GeneralizedCauchy(0.1, 0.1), THREE, -1.00409027, 0.95217597, 0.75276856, 0.49076644),
    (GeneralizedCauchy(0.1, 2), THREE, 5.26897648, 4.59048085, 3.75007591, 2.54198402),
    (GeneralizedCauchy(1, 0.1), THREE, -15.15885852, 0.69336372, 0.50021653, 0.25021651),
    (PowerExponential(9, 10), EIGHT, 22.71748804, 12.18047817, 9.00002118, 4.80139072),
    (PowerExponential(1.2, 2), EIGHT, -12.12787192, 1.50128767, 1.20000003, 0.77563613),
    (PowerExponential(0.8, 2), EIGHT, -42.64552199, 1.01751476, 0.80051442, 0.50752849),
    (PowerExponential(2, 10), EIGHT[:6], -31.61695829, 2.71428749, 2.04422437, 1.14640416),
    (PowerExponential(3, 2), [0.1, 0.10002, 0.4], -11.74464767, 3.74902217, 3.0, 1.93933983),
]
# Its sixth eigenvalue is e^-35 of its first.
BEYOND_FLOAT64 = PowerExponential(2, 10)

every_row = pytest.mark.parametrize("row", ROWS, ids=range(len(ROWS)))


@every_row
@pytest.mark.parametrize(
    ("dtype", "capacity"),
    [("float32", 8), ("float64", 13), pytest.param("float32", 33, marks=pytest.mark.slow)],
)
def test_log_det_at_any_capacity_and_mask(row, dtype, capacity):
    prior, points, expected, *_ = row
    # Rounding the points to float32 moves the closest pair's log determinant by 3e-4.
    tolerance = 1e-3 if dtype == "float32" else 1e-6
    count, generator = len(points), np.random.default_rng(0)
    scattered = [generator.permutation(capacity)[:count] for _ in range(3)]
    for slots in [np.arange(count), np.arange(capacity - count, capacity), *scattered]:
        padded, mask = np.full(capacity, points[0], dtype), np.zeros(capacity, bool)
        padded[slots], mask[slots] = points, True
        with jax.enable_x64(dtype == "float64"):
            value = np.asarray(prior.log_det(padded, mask))
        assert value.dtype == dtype
        if prior == BEYOND_FLOAT64:
            assert value == -np.inf or abs(value - expected) < 0.05
        else:
            assert value == pytest.approx(expected, abs=tolerance)


@every_row
def test_normaliser_on_the_host_and_in_the_sampler(row):
    prior, _, _, total, *_ = row
    assert prior.log_normaliser(nonempty=False) == pytest.approx(total, abs=1e-7)
    assert prior.log_normaliser() == pytest.approx(math.log(math.expm1(total)), abs=1e-7)
    kernel = jax.jit(_first_kernel)(prior.build())
    assert float(kernel.log_normaliser) == pytest.approx(math.log(math.expm1(total)), abs=2e-5)


def _first_kernel(repulsion):
    return repulsion.kernel(0.0, 0)


@every_row
def test_moments_of_the_count(row):
    prior, *_, mean, variance = row
    law = prior.prior_k(nonempty=False)
    k = np.arange(len(law))
    assert law @ k == pytest.approx(mean, abs=1e-7)
    assert law @ (k - mean) ** 2 == pytest.approx(variance, abs=1e-7)


def test_log_density_in_a_window():
    prior, points, log_det, total, *_ = ROWS[0]
    padded, mask = np.pad(1e6 + 45 * (np.array(points) + 0.5), (0, 5)), np.arange(8) < 3
    expected = log_det - math.log(6 * 45**3 * math.expm1(total))
    assert prior.log_density(padded, mask, window=(1e6, 1e6 + 45)) == pytest.approx(expected, abs=1e-4)
    assert prior.log_density(padded, np.zeros(8, bool)) == -np.inf
