import jax
import numpy as np

from dppjax.numerics.compiler import compiler_options
from dppjax.numerics.hints import stored
from tests.compiling import on_the_cpu


def test_a_hint_survives_compiling_even_in_a_loop_over_a_few_numbers():
    def doubled(values, times):
        return jax.lax.fori_loop(0, times, lambda _, values: 2 * stored(values + 1), values)

    values = np.arange(3, dtype=np.float32)
    with on_the_cpu():
        compiled = jax.jit(doubled).lower(values, 2).compile(compiler_options("cpu"))
        assert "opt-barrier" in compiled.as_text()
        np.testing.assert_array_equal(compiled(values, 2), 4 * values + 6)
