"""Every kind of key, and a plain seed, gives its own random numbers."""

import jax
import numpy as np
import pytest

from dppjax import InputError
from dppjax.numerics import keys


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg", "unsafe_rbg"])
@pytest.mark.parametrize("raw", [False, True])
def test_distinct_keys_stay_distinct(kind, raw):
    seeded = [jax.random.key(seed, impl=kind) for seed in range(8)]
    given = [*seeded, *jax.random.split(seeded[0], 8)]
    given = [jax.random.key_data(key) for key in given] if raw else given
    for words in (keys.two_words, lambda key: keys.derive(key, keys.CHAINS, 0, 1)[0]):
        assert len(np.unique([words(key) for key in given], axis=0)) == 16
    assert len({keys.generator_from(key).random() for key in given}) == 16


@pytest.mark.parametrize("seed", [0, 7, np.int64(2**31 + 5)])
def test_a_seed_is_the_default_kind_of_key(seed):
    np.testing.assert_array_equal(keys.host_words(seed), jax.random.key_data(jax.random.key(seed)))


def test_seeds_may_be_traced():
    np.testing.assert_array_equal(jax.vmap(keys.two_words)(np.arange(3)), [[0, 0], [0, 1], [0, 2]])


@pytest.mark.parametrize("seed", [-1, 2**64])
def test_a_seed_out_of_range_is_refused(seed):
    with pytest.raises(InputError, match="seed from 0"):
        keys.host_words(seed)
