"""A long table is sampled in tiles, after a warm-up on a growing sample. Its draws are of all its rows."""

from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import special, stats

import dppjax as dj
from benchmarks.gpu import exact
from benchmarks.measure import cost
from dppjax.api import _problem
from dppjax.data import View
from dppjax.engine import growth
from dppjax.engine.size import Size, bucket
from dppjax.moves import jump
from dppjax.moves.labels import draw_labels
from dppjax.numerics import platform
from dppjax.numerics.noise import with_noise
from dppjax.numerics.platform import jax_settings
from dppjax.numerics.tiles import chosen_first, lowest
from dppjax.parts.state import Components, State
from dppjax.posterior.mixture import Mixture
from tests.compiling import as_the_engine, jit

pytestmark = pytest.mark.filterwarnings("ignore::dppjax.DppjaxWarning")

N = 12_000
TRUTH = np.where(np.arange(N) < N - N // 1000, np.arange(N) % 2, 2)  # the rare rows come last
Y = np.array([[0, 0], [9, 0], [18, 12]])[TRUTH] + np.random.default_rng(0).normal(size=(N, 2))
SHORT = {"n_chains": 2, "capacity": 8, "progress": False}


@pytest.fixture(scope="module")
def fit():
    return dj.run_chains(0, Y, n_warmup=150, n_draws=20, **SHORT)


@pytest.fixture
def every_table_is_long(monkeypatch):
    monkeypatch.setattr("dppjax.engine.size.MOST_ORDINARY", 0)
    monkeypatch.setattr("dppjax.engine.size._ROOMS", ())
    monkeypatch.setattr("dppjax.engine.size.CPU_TILE_ROWS", 32)
    monkeypatch.setattr("dppjax.engine.size.tile_rows", lambda n_chains: 32)


def assert_draws_are_of_all_rows(fit, per_row=1e-5):
    data, recorded = fit.data, fit.log_likelihood.ravel()
    mixture = Mixture.from_run(fit._run, np.arange(len(recorded)))
    expected = data.counts @ mixture.log_density(View.of(data).seen, data.x)
    np.testing.assert_allclose(recorded, expected, rtol=0, atol=per_row * data.total)


def test_a_group_of_a_thousandth_survives(fit):
    assert fit._run.settings.n_growing > 100
    np.testing.assert_array_equal(fit.groups(sample_size=N).labels, TRUTH)
    assert_draws_are_of_all_rows(fit)


def test_another_size_needs_no_other_program(fit):
    with cost() as spent:
        other = dj.run_chains(0, Y[:6000], n_warmup=4, n_draws=4, **SHORT)
    assert spent["compilations"] == 0
    assert_draws_are_of_all_rows(other)


def test_a_warmup_that_is_cut_short_still_gives_draws_of_all_the_rows(fit):
    hurried = dj.run_chains(0, Y, n_warmup=100_000, n_draws=4, max_seconds=1e-3, **SHORT)
    assert hurried._run.settings.n_warmup < 1000
    assert_draws_are_of_all_rows(hurried)


def test_a_saved_fit_goes_on_as_an_unbroken_one(fit, tmp_path):
    dj.run_chains(0, Y, n_warmup=150, n_draws=10, **SHORT).save(tmp_path / "half.nc")
    whole = dj.load(tmp_path / "half.nc").extend(10, progress=False)
    np.testing.assert_array_equal(whole.log_likelihood, fit.log_likelihood)


def test_sweeps_of_a_sample_count_for_less_in_the_time_left(fit):
    run = fit._run
    first, last = np.diff([growth.work(run, n) for n in range(run.settings.n_sweeps)])[[0, -1]]
    assert growth.FIRST_ROWS / N < first < 0.7
    assert last == pytest.approx(1)


@pytest.mark.parametrize(("n_chains", "tile"), [(1, 2**20), (4, 2**20), (64, 2**16), (256, 2**14)])
def test_on_a_card_the_chains_tiles_together_fill_it(monkeypatch, n_chains, tile):
    monkeypatch.setattr(platform, "code_path_of", lambda device: "gpu")
    monkeypatch.setattr(platform, "parallel_terms", lambda: 132 * platform.TERMS_PER_CORE)
    size = Size(bucket(10**6), 4, 0, 0, 0, tile=platform.CPU_TILE_ROWS).for_chains(n_chains)
    assert (size.tile, size.room) == (tile, 2**20)


@pytest.mark.parametrize("path", ["cpu", "gpu"])
@pytest.mark.parametrize(("share", "n"), [(0, 95), (0.3, 95), (1, 95), (1, 32), (0.5, 33), (1, 64)])
def test_chosen_rows_come_first_and_the_spare_row_fills_the_rest(share, n, path):
    chosen = np.pad(np.random.default_rng(0).random(n) < share, (0, 96 - n))
    with as_the_engine(path):
        places, count = chosen_first(chosen, np.int32(n), 32)
        index = np.concatenate([places(np.int32(first)) for first in (0, 32, 64)])
    assert count == chosen.sum()
    np.testing.assert_array_equal(index, np.append(np.flatnonzero(chosen), [95] * int(96 - count)))


@pytest.mark.parametrize("path", ["cpu", "gpu"])
@pytest.mark.parametrize("n", [20, 64, 70])
def test_each_place_of_a_sample_gets_its_lowest_row(n, path):
    values, present = np.random.default_rng(0).random(96, np.float32), np.float32(np.arange(96) < n)
    with as_the_engine(path):
        found = lowest(values, present, np.int32(n), 32)
    expected = [min(range(place, n, 32), key=values.__getitem__, default=place) for place in range(32)]
    np.testing.assert_array_equal(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("tile", [32, 96], ids=["three tiles", "one tile, with a sample of it"])
def test_tiles_give_the_galaxys_posterior(every_table_is_long, monkeypatch, tile):
    monkeypatch.setattr("dppjax.engine.size.tile_rows", lambda n_chains: tile)
    monkeypatch.setattr("dppjax.parts.units.MOST_SAMPLED", 32)
    known = exact.galaxy()
    fit = dj.run_chains(0, known.data, model=known.model, n_chains=16, n_warmup=300, n_draws=2000, thin=8)
    assert fit._run.settings.n_growing
    assert (found := known.check(fit.n_components))["is_exact"], found


SOME = Y[-300:]
BLANK = np.where(np.arange(600).reshape(300, 2) % 7 == 0, np.nan, SOME)
# By name: the data, the model, and the error of the log likelihood that its estimates allow for each row.
KINDS = {
    "tails and blanks": (dj.Data(BLANK, missing="marginalize"), dj.Model(family=dj.StudentT()), 1e-5),
    "floors": (dj.Data(SOME, floor=0), dj.Model(), 0.02),
    "categories and counts": (
        dj.Data(np.c_[SOME[:, 0], TRUTH[-300:]], categorical=[1], counts=1 + np.arange(300) % 5),
        dj.Model(),
        1e-5,
    ),
    "a process with slopes": (
        dj.Data(SOME[:, 0], SOME[:, 1]),
        dj.Model(weights=dj.DirichletProcess(), slopes=dj.Slopes()),
        1e-5,
    ),
    "errors": (dj.Data(SOME, errors=0.5), dj.Model(), 1e-5),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_table_can_be_long(every_table_is_long, kind):
    data, model, per_row = KINDS[kind]
    fit = dj.run_chains(0, data, model=model, n_warmup=200, n_draws=10, **SHORT | {"capacity": 12})
    assert fit._run.settings.n_growing
    assert (fit.n_clusters >= 2).all()
    assert_draws_are_of_all_rows(fit, per_row)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["format-1-several", "format-2-table"])
def test_a_fit_of_an_earlier_release_goes_on_in_tiles(every_table_is_long, name):
    saved = dj.load(Path(__file__).parents[1] / "fixtures" / f"{name}.nc")
    longer = saved.extend(10, progress=False)
    assert longer.n_draws == saved.n_draws + 10
    assert_draws_are_of_all_rows(longer, 2e-3)  # the answers leave out the blur of these rounded rows


@pytest.mark.slow
def test_sums_over_ten_million_rows_keep_their_precision():
    """A tight group lies 10,000 of its standard deviations from the origin, and a jump splits it."""
    n, generator = 10**7, np.random.default_rng(0)
    means, sds, weights = np.array([0, 100, 99.9997, 100.0003]), np.array([1, 0.01, 0.01, 0.01]), [7, 3, 1, 2]
    labels = (generator.random(n) < 0.3).astype(int)
    y = means[labels] + sds[labels] * generator.normal(size=n)

    def log_likelihood(slots):
        terms = stats.norm.logpdf(y, means[slots, None], sds[slots, None])
        return special.logsumexp(terms, 0, np.array(weights)[slots, None] / 10).sum()

    data = dj.Data(y)
    problem = _problem(data, dj.Model(resolution=0), "float32")
    origin, unit = problem.scales.origin, problem.scales.unit
    components = Components.of(
        (means[:, None] - origin) / unit,
        np.log(weights)[:, None],
        slopes=np.zeros((4, 0, 1)),
        whitener=unit / sds[:, None, None],
    )
    state = State(components, np.arange(4) < 2, {}, {}, {}, {}, {}, 0)

    def sums(noise, target, state):
        rest = jump.Rest.of(target, state, np.arange(4) == 0)
        parent, *children = (state.components.take(slice(slot, slot + 1)) for slot in (1, 2, 3))
        gain = jump.log_likelihood_gain(target, state, rest, [parent], children)
        return draw_labels(noise, target, state)[1], gain[0]

    with jax_settings("float64"):
        function = jit(lambda *given: with_noise(sums, np.uint32([1, 2]), 0, *given), dtype="float64")
        found, gain = jax.device_get(function(problem.padded(problem.size), state))
    before = log_likelihood([0, 1])
    # Rows share the rounding of their component's constants, which a jump keeps in float64.
    assert found - n * np.log(unit[0]) == pytest.approx(before, abs=1e-6 * n)
    assert gain == pytest.approx(log_likelihood([0, 2, 3]) - before, abs=0.05)
