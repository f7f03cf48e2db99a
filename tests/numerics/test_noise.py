"""The sampler's own random numbers, against JAX's generator and SciPy's laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from dppjax.numerics.binomial import binomial
from dppjax.numerics.keys import threefry, uniforms
from dppjax.numerics.noise import Noise, with_noise
from dppjax.numerics.platform import jax_settings
from tests.compiling import jit

FALSE_ALARM = 1e-5  # of each statistical check
KEY = np.array([0x13198A2E, 0x03707344], np.uint32)
SIZE = 50_000
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@pytest.mark.parametrize("key", [KEY, np.zeros(2, np.uint32), np.full(2, 2**32 - 1, np.uint32)])
def test_threefry_is_the_cipher_that_jax_uses(key):
    words = np.random.default_rng(0).integers(2**32, size=(2, 1000), dtype=np.uint32)
    ours = threefry(jnp.asarray(key), *jnp.asarray(words))
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, words.ravel()))


@both_precisions
def test_uniforms_are_uniform_and_independent_across_turns_and_keys(dtype):
    with jax_settings(dtype):
        first, next_turn, next_key = (
            np.asarray(jax.jit(uniforms, static_argnums=(2, 3))(key, turn, SIZE, dtype))
            for key, turn in [(KEY, 0), (KEY, 1), (KEY + 1, 0)]
        )
    assert first.dtype == dtype
    assert 0 < first.min() < first.max() < 1
    assert stats.kstest(first, "uniform").pvalue > FALSE_ALARM
    for other in (np.roll(first, 1), next_turn, next_key):
        assert stats.chisquare(np.histogram2d(first, other, 10)[0].ravel()).pvalue > FALSE_ALARM


@both_precisions
def test_log_gamma_has_scipys_law(dtype):
    shapes = np.array([0.01, 0.3, 1, 1.99, 2, 7.5, 300, 30_000])
    block = np.random.default_rng(0).random((SIZE, 24 * len(shapes)), dtype).clip(2**-24)
    uniform, normal = np.hsplit(block, 2)
    with jax_settings(dtype):
        draw = jax.vmap(lambda *blocks: Noise(*blocks).log_gamma(jnp.asarray(shapes, dtype)))
        draws = np.asarray(jax.jit(draw)(uniform, Noise.to_normal(normal)), float)
    for shape, column in zip(shapes, draws.T, strict=True):
        assert stats.kstest(column, stats.loggamma(shape).cdf).pvalue > FALSE_ALARM, shape


@pytest.mark.usefixtures("each_code_path")
@pytest.mark.parametrize("size", [6, 100])  # either side of the switch to two stages
def test_choose_follows_the_odds(size):
    odds = np.arange(size, dtype=np.float32) % 5
    lattice = np.outer(np.arange(SIZE), [1, 19_099]) % SIZE  # near the golden ratio, so evenly spread
    grid = ((lattice + 0.5) / SIZE).astype(np.float32)
    picks = jax.vmap(lambda block: Noise(block, block).choose(jnp.asarray(odds)))(grid)
    shares = np.bincount(picks, minlength=size) / SIZE
    np.testing.assert_allclose(shares, odds / odds.sum(), atol=(2 if size <= 64 else 6) / SIZE)
    assert not shares[odds == 0].any()


def test_each_number_is_handed_out_once():
    def draw(noise, kind):
        first = kind(noise, (3,))
        short = noise.repeat(4, lambda inner, carry: (carry, kind(inner, (2,))), 0)[1]
        single = noise.repeat(1, lambda inner, carry: (carry, kind(inner, (10,))), 0)[1]
        later = kind(noise, (3,))
        return jnp.concatenate([first, short.ravel(), single.ravel(), later, kind(noise, (2,))])

    key = jnp.asarray(KEY)
    normal, uniform = with_noise(
        lambda noise: (draw(noise, Noise.normal), draw(noise, Noise.uniform)), key, 7
    )
    block = uniforms(key, 7, 52, np.float32)
    np.testing.assert_array_equal(uniform, block[:26])
    np.testing.assert_allclose(normal, stats.norm.ppf(block[26:]), atol=1e-5)


def test_triangles_share_no_normal():
    triangles = Noise(jnp.zeros(0), jnp.arange(1.0, 100)).below_diagonal((5,), 4)
    below = np.asarray(triangles)[:, np.tri(4, k=-1, dtype=bool)]
    assert np.count_nonzero(triangles) == len(np.unique(below)) == 30


@pytest.mark.parametrize(
    ("count", "bound"), [(1, 1), (7, 8), (64, 64), (3, 1000), (1000, 1000), (40, 2**24), (10**7, 2**24)]
)
def test_binomials_have_their_law(count, bound):
    chances, size = np.float32([0, 1e-6, 0.03, 0.5, 0.8, 1]), 40_000

    def draw(noise):
        return binomial(noise, np.full(len(chances) * size, count, np.float32), chances.repeat(size), bound)

    drawn = np.asarray(jit(lambda: with_noise(draw, np.uint32([1, 2]), 0))()).reshape(-1, size)
    law = stats.binom(count, np.float64(chances)[:, None])
    assert (drawn == drawn.round()).all() and (law.pmf(drawn) > 1e-13).all()
    uniforms = law.cdf(drawn - 1) + np.random.default_rng(0).random(drawn.shape) * law.pmf(drawn)
    assert stats.kstest(uniforms, "uniform", axis=1).pvalue.min() > 1e-5
