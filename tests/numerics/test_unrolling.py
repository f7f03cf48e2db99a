from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import serialize_executable

from dppjax.numerics import compiler

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="the switch is the CPU's")
VALUES = np.linspace(0, 1, 140, dtype=np.float32).reshape(4, 7, 5)


def lowered():
    return jax.jit(lambda values: jnp.exp(values).sum(1)).lower(VALUES)


def is_rolled(compiled):
    """Once saved and loaded it must still run."""
    saved = serialize_executable.serialize(compiled)
    loaded = serialize_executable.deserialize_and_load(*saved, execution_devices=jax.devices()[:1])
    for program in (compiled, loaded):
        np.testing.assert_allclose(program(VALUES), np.exp(VALUES).sum(1), rtol=1e-6)
    return compiler._SWITCH in saved[0]


def test_the_switch_reaches_that_program_and_no_other():
    assert is_rolled(compiler.compile_rolled(lowered(), {}))
    assert not is_rolled(lowered().compile())


def test_a_jax_that_hides_its_client_compiles_as_usual():
    assert not is_rolled(compiler.compile_rolled(SimpleNamespace(compile=lowered().compile), {}))


def test_so_does_one_that_calls_its_client_in_another_way(monkeypatch):
    monkeypatch.setattr(compiler._Client, "compile_and_load", lambda self: None)
    assert not is_rolled(compiler.compile_rolled(lowered(), {}))
