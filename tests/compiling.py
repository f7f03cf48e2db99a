"""Compile a function as the engine would, so that a test on a GPU tests what a GPU runs."""

from contextlib import contextmanager

import jax

from dppjax.numerics.forms import tracing_for
from dppjax.numerics.platform import compiler_options, jax_settings


@contextmanager
def as_the_engine(form=None, dtype="float32"):
    """In this device's forms, or the stated ones, and with no product in TF32."""
    with jax_settings(dtype), tracing_for(form or jax.default_backend()):
        yield


def jit(function, form=None, dtype="float32"):
    options = compiler_options(jax.default_backend())
    return jax.jit(as_the_engine(form, dtype)(function), compiler_options=options)


def on_the_cpu():
    return jax.default_device(jax.devices("cpu")[0])
