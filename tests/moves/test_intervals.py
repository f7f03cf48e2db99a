"""Under a fixed mixture, the step for intervals keeps the law of a row's label and true values, and mixes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dppjax as dj
from dppjax.api import _problem
from dppjax.numerics.boxes import Box
from dppjax.numerics.noise import with_noise
from dppjax.parts.families.normal import NormalFamily
from dppjax.parts.observations import intervals
from dppjax.parts.state import Components, State
from tests.compiling import jit
from tests.moves.drift import FALSE_ALARM

WEIGHTS, MEANS = np.array([0.5, 0.3, 0.2]), np.array([[0.0, 1, 0], [-3, -1, 1], [1, -4, -1]])
ROOTS = np.array(
    [[[1, 0, 0], [0.9, 0.6, 0], [-0.5, 0.7, 0.8]], np.diag([0.6, 1, 2]), [[2, 0, 0], [-1, 1, 0], [1, 1, 0.5]]]
)
SEEN, SIZE, N_STEPS = 0.4, 20_000, 4  # the first two cells are below 0, and the third was seen
RESOLUTION = 1.5  # coarse, so that its factor differs between the components


def exact_draws(df, seed, weights=WEIGHTS):
    """By keeping the draws of the mixture that fall in the intervals, and near the value that was seen."""
    rng, found = np.random.default_rng(seed), []
    while sum(map(len, found)) < SIZE:
        labels = rng.choice(3, 1_000_000, p=weights)
        spread = np.einsum("nij,nj->ni", ROOTS[labels], rng.normal(size=(len(labels), 3)))
        y = MEANS[labels] + spread / (np.sqrt(rng.chisquare(df, (len(labels), 1)) / df) if df else 1)
        found.append(
            np.column_stack([labels, y[:, :2]])[(y[:, :2] < 0).all(1) & (np.abs(y[:, 2] - SEEN) < 0.04)]
        )
    return np.concatenate(found)[:SIZE]


def stepped(df, values, whole=None, third=np.nan, resolution=None):
    """By default one more row hides its third cell, so that every row's walk must pass through it."""
    rows = np.vstack([np.tile([0, 0, SEEN], (SIZE, 1)), [1, 1, third], [2, 2, 2]])
    data = dj.Data(rows, floor={"y0": 0, "y1": 0}, missing="marginalize", kinds="real")
    model = dj.Model(
        window=(-9, 9), variance=dj.InverseGamma(2, 1), family=df and dj.StudentT(df), resolution=resolution
    )
    target, (origin, unit, *_) = _problem(data, model, "float32")[2:]
    target = target._replace(units=target.units._replace(whole=whole))
    whiteners = np.linalg.inv(ROOTS) * unit
    components = Components.of(
        (MEANS - origin) / unit, np.log(WEIGHTS)[:, None], slopes=np.zeros((3, 0, 3)), whitener=whiteners
    )
    offsets = np.pad(values / unit[:2], [(0, 2), (0, int(np.isnan(third)))]).T
    state = State(components, np.ones(3, bool), {}, {}, {"df": df} if df else {}, {"offsets": offsets}, {}, 0)
    state = jax.tree.map(
        lambda leaf: leaf if np.asarray(leaf).dtype.kind != "f" else jnp.float32(leaf), state
    )
    step = jit(
        lambda turn, target, state: with_noise(
            target.observation.draw, np.uint32([1, 2]), turn, state, target.units, target.family
        )
    )
    for turn in range(N_STEPS):
        labels, _, filled, state = step(turn, target, state)
    return np.column_stack([np.argmax(labels, 0), origin[:2] + unit[:2] * np.asarray(filled.y).T[:, :2]])[
        :SIZE
    ]


def agree(one, other):
    table = [np.bincount(own[:, 0].astype(int), minlength=3) for own in (one, other)]
    sums = ([1, 0], [0, 1], [1, 1], [1, -1])
    p_values = [stats.ks_2samp(one[:, 1:] @ by, other[:, 1:] @ by).pvalue for by in sums]
    return min(stats.chi2_contingency(table).pvalue, *p_values) > FALSE_ALARM / 5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dppjax.DataWarning")
@pytest.mark.parametrize("df", [None, 3.0])
def test_rows_keep_their_law_and_forget_their_component(df, monkeypatch):
    before, fresh = exact_draws(df, 0), exact_draws(df, 1)
    after = stepped(df, before[:, 1:])
    assert agree(after, fresh)
    # The components lie so far apart that a label drawn given the values alone would seldom change.
    by_chance = ((np.bincount(fresh[:, 0].astype(int)) / SIZE) ** 2).sum()
    assert np.mean(after[:, 0] == before[:, 0]) < by_chance + 0.05

    monkeypatch.setattr(Box, "log_weight", lambda _, held: 0 * held[0])
    assert not agree(stepped(df, before[:, 1:]), fresh)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dppjax.DataWarning")
def test_rows_of_a_long_table_keep_their_law_though_a_slot_makes_no_offer(monkeypatch):
    monkeypatch.setattr(intervals, "N_OFFERS", 2)
    before = exact_draws(None, 0)
    after = stepped(None, before[:, 1:], np.float32(SIZE))
    assert agree(after, exact_draws(None, 1))
    assert np.mean(after[:, 0] != before[:, 0]) > 0.2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dppjax.DataWarning")
@pytest.mark.parametrize("dropped", [None, "determinant", "rounding"])
def test_rounded_rows_keep_their_law_beside_a_column_that_hides_nothing(dropped, monkeypatch):
    # Averaging a row's log density over its rounding error gives each component a factor.
    weights = WEIGHTS * np.exp(-(np.linalg.inv(ROOTS) ** 2).sum((1, 2)) * RESOLUTION**2 / 24)
    before, fresh = (exact_draws(None, seed, weights / weights.sum()) for seed in (0, 1))
    box = intervals.WithIntervals._box
    if dropped == "determinant":
        monkeypatch.setattr(intervals.WithIntervals, "_box", lambda *given: (*box(*given)[:2], jnp.zeros(3)))
    if dropped == "rounding":
        monkeypatch.setattr(NormalFamily, "log_blur", lambda _, whitener: jnp.zeros(whitener.shape[:-2]))
    after = stepped(None, before[:, 1:], third=1, resolution=RESOLUTION)
    assert agree(after, fresh) == (dropped is None)
