"""What can be shown of the GPU path with no GPU: each model's chunk lowers for CUDA to a sound program."""

import re
from collections import Counter

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import dppjax
from dppjax.api import _problem
from dppjax.engine.batch import Batch
from dppjax.engine.chunk import Span, add_sweep, open_chunk
from dppjax.engine.run import Settings
from dppjax.numerics.code_paths import tracing_for
from dppjax.numerics.platform import jax_settings

Model, slow = dppjax.Model, pytest.mark.slow
CAPACITY, N_CHAINS, N_SLOTS = 6, 3, 4


def kind(name, model, d=1, p=0, dtype="float32", n_datasets=1, marks=(), **recording):
    return pytest.param((model, d, p, dtype, n_datasets, recording), id=name, marks=marks)


KINDS = [
    kind("plain", Model()),
    kind("Dirichlet process in two dimensions", Model(weights=dppjax.DirichletProcess()), d=2, marks=slow),
    kind("both covariate parts", Model(), p=2, marks=slow),
    kind("several responses", Model(), d=3, marks=slow),
    kind("limits and tails", Model(family=dppjax.StudentT()), d=3, floor=-1, marks=slow),
    kind("errors", Model(), d=2, errors=0.5, marks=slow),
    kind("softmax weights", Model(weights=dppjax.Softmax()), p=2, marks=slow),
    kind("slopes", Model(slopes=dppjax.Slopes()), p=2, marks=slow),
    kind("independent locations", Model(locations=dppjax.IndependentNormal()), marks=slow),
    kind(
        "tabulated spectrum, float64, replicates",
        Model(locations=dppjax.WhittleMatern(alpha=0.1, nu=[1, 2])),
        dtype="float64",
        n_datasets=2,
        marks=slow,
    ),
    kind(
        "frequency grid, diagonal covariance, softmax weights",
        Model(locations=dppjax.PowerExponential(nu=[2, 5]), covariance="diagonal", weights=dppjax.Softmax()),
        d=2,
        p=1,
        marks=slow,
    ),
]


def trace_and_export(n, model, d, p, dtype, n_datasets, recording):
    """The chunk's jaxpr, and a function that gives its text for CUDA."""
    rng = np.random.default_rng(0)
    data = dppjax.Data(rng.normal(size=(n, d)), rng.normal(size=(n, p)) if p else None, **recording)
    keys = np.zeros((n_datasets, N_CHAINS, 2), np.uint32)
    settings = Settings(N_CHAINS, 0, 1, 1, dtype, CAPACITY, True)
    batch, span = Batch([_problem(data, model, dtype)] * n_datasets, settings), Span()
    target, state = batch.target, batch.first_state(keys)
    with jax_settings(dtype):
        empty = jax.eval_shape(lambda *arguments: open_chunk(*arguments, N_SLOTS), target, keys, state, span)
        arguments = target, keys, empty, span
        chunk = jax.jit(tracing_for("gpu")(lambda *arguments: add_sweep(*arguments)))
        jaxpr = chunk.trace(*arguments).jaxpr.jaxpr

    def export():
        with jax_settings(dtype):
            return jax.export.export(chunk, platforms=["cuda"])(*arguments).mlir_module()

    return jaxpr, export


def equations(jaxpr, turns=1):
    """Each equation, with how often the counted loops round it run it."""
    for equation in jaxpr.eqns:
        yield equation, turns
        inner_turns = turns * (equation.params["length"] if equation.primitive.name == "scan" else 1)
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner, inner_turns)


def size(jaxpr):
    counts = Counter()
    for equation, turns in equations(jaxpr):
        counts["written"] += 1
        counts["run"] += turns
        counts["open loops"] += equation.primitive.name in ("while", "cond")
    return counts


@pytest.fixture(scope="module", params=KINDS)
def chunk(request):
    return request.param, *trace_and_export(2048, *request.param)


def test_exports_with_no_callback_and_no_tf32(chunk):
    *_, export = chunk
    assert_is_sound(export())


def assert_is_sound(text):
    assert "stablehlo.reduce" in text
    assert not re.findall(
        r"stablehlo\.(?:send|recv|infeed|outfeed)\b|custom_call @\w*(?:callback|lapack)\w*", text
    )
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []


@slow
def test_a_long_table_exports_too_and_its_program_does_not_grow_with_the_rows():
    description = Model(), 3, 0, "float32", 1, {}
    jaxpr, export = trace_and_export(10_000, *description)
    assert_is_sound(export())
    assert size(trace_and_export(100_000, *description)[0]) == size(jaxpr)


def test_a_long_table_in_one_tile_has_no_loop_that_waits_for_the_host(monkeypatch):
    monkeypatch.setattr("dppjax.engine.size.tile_rows", lambda n_chains: 2**20)
    jaxpr, _ = trace_and_export(10_000, Model(), 2, 0, "float32", 1, {})
    assert not [equation for equation, _ in equations(jaxpr) if equation.primitive.name == "while"]


def test_program_and_loops_do_not_grow_with_the_rows_or_wait_for_the_host(chunk, monkeypatch):
    # The host counts the tiles of a long table.
    monkeypatch.setattr("dppjax.engine.size.MOST_ORDINARY", 10**6)
    description, jaxpr, _ = chunk
    small, large = size(jaxpr), size(trace_and_export(65_536, *description)[0])
    assert small["run"] >= small["written"] > 100
    assert small["open loops"] == 0
    assert large <= small
