"""Compile a function as the engine would, so that a test on a GPU tests what a GPU runs."""

from contextlib import contextmanager

import jax

from dppjax.numerics.code_paths import tracing_for
from dppjax.numerics.compiler import compiler_options
from dppjax.numerics.platform import jax_settings


@contextmanager
def as_the_engine(path=None, dtype="float32"):
    """In this device's code path, or the stated one, and with no product in TF32."""
    with jax_settings(dtype), tracing_for(path or jax.default_backend(), has_options=True):
        yield


def jit(function, path=None, dtype="float32"):
    options = compiler_options(jax.default_backend())
    return jax.jit(as_the_engine(path, dtype)(function), compiler_options=options)


def on_the_cpu():
    return jax.default_device(jax.devices("cpu")[0])
