"""How a column's kind is stated, checked and found."""

import pickle

import numpy as np
import pandas as pd
import pytest

import dppjax as dj
from dppjax.data import View
from dppjax.data.kinds import Kind
from dppjax.data.scales import NAMES, Scale

FRAME = pd.DataFrame(
    {
        "visits": np.arange(12) % 5,
        "my spend": np.arange(12.0),
        "hour": np.arange(12) * 2,
        "years": 1.0 + np.arange(12),
    },
    index=list("abcdefghijkl"),
).assign(owner=["yes", "no"] * 6, flag=[0, 1, 1] * 4)
KINDS = {"visits": Kind("count"), "my spend": Kind("positive"), "hour": Kind("angle", 24)}


def test_every_spelling_states_the_same_kinds_and_exposure():
    y, formula = FRAME[list(KINDS)], "count(visits) + positive(`my spend`) + angle(hour, period=24) ~ 1"
    stated = {"Visits": "Count", 1: "positive", "hour": "angle:24"}
    for data in (
        dj.Data(y, kinds=stated, exposure=FRAME["years"]),
        dj.Data(y, FRAME[["years"]], kinds=stated | {"hour": ("angle", 24)}, exposure={"visits": "years"}),
        dj.Data.from_formula(formula, FRAME, exposure="years"),
        dj.Data.from_formula("visits + `my spend` + hour ~ 1", FRAME, kinds=stated, exposure="years"),
    ):
        view = View.of(pickle.loads(pickle.dumps(data)))
        assert (view.kinds, view.y_names, view.data.columns()) == (KINDS, tuple(KINDS), ())
        np.testing.assert_array_equal(view.exposures(["visits"])[:, 0], FRAME["years"])


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"visits": -1}, {}, r"'visits'.*negative.*row 'c'"),
        ({"visits": 1.5}, {}, r"fractional.*row 'c'.*1\.5"),
        ({"my spend": -2}, {}, r"'my spend'.*negative.*row 'c'"),
        ({"years": 0}, {}, r"exposure is 0.*row 'c'"),
        ({}, {"kinds": {"hour": "angle"}}, "period.*angle:360"),
        ({}, {"kinds": {"hour": "time"}}, "The choices are"),
        ({}, {"kinds": "real"}, "exposure needs a count"),
        ({}, {"ordinal": "visits"}, "Keep one"),
        ({}, {"floor": {"visits": 0}}, "'visits' has limits"),
        ({}, {"errors": 0.1}, "errors"),
    ],
)
def test_a_value_or_an_option_that_a_kind_rules_out_is_named(changes, options, message):
    frame = FRAME.astype(dict.fromkeys(changes, float))
    for name, value in changes.items():
        frame.loc["c", name] = value
    with pytest.raises(dj.InputError, match=message):
        dj.run_chains(
            0, dj.Data(frame[list(KINDS)], **{"kinds": KINDS, "exposure": frame["years"]} | options)
        )


def test_a_column_of_two_values_is_categorical_unless_it_is_said_to_be_real():
    y, levels = FRAME[["hour", "owner", "flag"]], {"owner": ("no", "yes"), "flag": (0, 1)}
    for data in dj.Data(y), dj.Data.from_formula("hour + owner + flag ~ years", FRAME):
        assert data.categories == pickle.loads(pickle.dumps(data)).categories == levels
    real = dj.Data(y, kinds={"flag": "real"})
    assert real.y_names == dj.Data(y[:5], categorical="owner").y_names == ("hour", "flag")
    np.testing.assert_array_equal(real.encode_response(dj.Data(y)), real.encode_response(y))


@pytest.mark.parametrize("power", NAMES)
@pytest.mark.parametrize("is_stated", [False, True])
def test_a_scale_is_a_smooth_map_onto_the_line(power, is_stated):
    scale = Scale.of("y", np.array([2.0, 50]), power, is_stated)
    y = np.append(np.geomspace(1e-3, 1e4, 50), [] if is_stated else [0, -30])
    np.testing.assert_allclose(scale.backward(scale.forward(y)), y, atol=1e-12)
    step = 1e-5 * (abs(y) + 1e-3)
    np.testing.assert_allclose(
        (scale.forward(y + step) - scale.forward(y - step)) / (2 * step), scale.slope(y), 1e-4
    )
    assert (scale.backward(np.array(-1e3)) >= 0) == is_stated
