"""A default fit of plain numbers takes its rows in short tiles, so that one program serves every length."""

import numpy as np
import pytest

import dppjax as dj
from benchmarks.gpu import exact
from benchmarks.measure import cost
from dppjax.api import _problem
from dppjax.engine.size import MOST_ORDINARY
from tests.engine.test_long_tables import assert_draws_are_of_all_rows

pytestmark = pytest.mark.filterwarnings("ignore::dppjax.DppjaxWarning")

TRUTH = np.arange(MOST_ORDINARY) % 2
Y = 9 * TRUTH[:, None] + np.random.default_rng(0).normal(size=(MOST_ORDINARY, 2))
SHORT = {"n_warmup": 100, "n_draws": 8, "until": "groups", "progress": False}


def test_one_program_serves_every_ordinary_length_and_its_subsamples():
    dj.run_chains(0, Y[:40], **SHORT)
    for n in (128, 129, 700, MOST_ORDINARY):
        with cost() as spent:
            fit = dj.run_chains(0, Y[:n], **SHORT)
        assert spent["compilations"] == 0
        assert_draws_are_of_all_rows(fit)
        np.testing.assert_array_equal(fit.groups().labels, TRUTH[:n])


def test_a_saved_fit_goes_on_as_an_unbroken_one(tmp_path):
    dj.run_chains(0, Y[:300], **SHORT | {"n_draws": 4}).save(tmp_path / "half.nc")
    longer, whole = (
        dj.load(tmp_path / "half.nc").extend(4, progress=False),
        dj.run_chains(0, Y[:300], **SHORT),
    )
    np.testing.assert_array_equal(longer.log_likelihood, whole.log_likelihood)


@pytest.mark.parametrize(
    "options",
    [{"floor": 0}, {"errors": 0.5}, {"counts": 1 + TRUTH[:300]}, {"x": TRUTH[:300] + Y[300:600, 0]}],
    ids=lambda options: next(iter(options)),
)
def test_rows_that_hold_more_than_numbers_take_no_tiles(options):
    size = _problem(dj.Data(Y[:300].clip(0), **options), None, "float32").size
    assert not size.for_aim("groups").tile


@pytest.mark.slow
@pytest.mark.parametrize(("name", "tile"), [("galaxy", 32), ("columns", 2), ("columns", 128)])
def test_short_tiles_give_the_exact_posterior(monkeypatch, name, tile):
    monkeypatch.setattr("dppjax.numerics.platform.SHORT_TILE_ROWS", tile)
    monkeypatch.setattr("dppjax.engine.size.LIGHT_WORK", 0)
    known = getattr(exact, name)()
    assert _problem(known.data, known.model, "float32").size.for_aim("groups").tile == tile
    lengths = {"n_chains": 16, "n_warmup": 300, "n_draws": 2000, "thin": 4, "until": "groups"}
    fit = dj.run_chains(0, known.data, model=known.model, capacity=known.capacity, **lengths)
    assert (found := known.check(fit.n_components))["is_exact"], found
