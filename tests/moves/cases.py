"""The small models, and the moves, whose invariance is tested."""

from dataclasses import replace
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

import dppjax as dj
from dppjax.data.observed import Observed
from dppjax.moves import gather
from dppjax.moves.labels import draw_labels, update_given_labels
from dppjax.moves.sweep import jump_plan, sweep
from dppjax.numerics import sums
from dppjax.parts.shares import in_full
from tests.moves.ensemble import Ensemble

N_CHAINS, N_STEPS = 8192, 6
N_SMALL_STEPS = 60  # a random walk needs more of them to forget its start
LABELS_LIMIT = 3.9  # which chance passes once in 10,000 times
TILE = 2  # A case that ends "in tiles" moves as a long table does, and "in short tiles" as an ordinary one.
X = np.array([[0.3, 1], [1.1, 0], [1.6, 1], [2.4, 0], [3.2, 1.5]])  # not centred
NO_X = X[:, :0]
RANKS = np.array([[-0.8, 0.4], [-0.4, -0.6], [0, 0.4], [0.4, -0.6], [0.8, 0.4]])  # and their own ranks
LEARNT_VARIANCE = dj.InverseGamma(2.5, dj.Gamma(3, 3))

# By name: the model, the covariates, d and the capacity, which is low enough to bind.
CASES = {
    "plain": (
        dj.Model(
            locations=dj.PowerExponential(dj.ShiftedGamma(2, 1.5), nu=[1, 2, 10]),
            window=(-3, 5),
            variance=LEARNT_VARIANCE,
            weights=dj.Dirichlet(0.7),
            resolution=0.4,
        ),
        *(NO_X, 1, 6),
    ),
    "covariates": (
        dj.Model(
            locations=dj.PowerExponential(2.5),
            window=(-3, 5),
            variance=LEARNT_VARIANCE,
            weights=dj.Softmax(dj.InverseGamma(3, 16), mean=[1, -0.8, 0.5]),
            slopes=dj.Slopes(dj.InverseGamma(3, 1), mean=[0.5, -1]),
            standardize=False,
        ),
        *(X, 1, 6),
    ),
    "local": (
        dj.Model(
            locations=dj.PowerExponential(2.5),
            window=(-3, 5),
            variance=LEARNT_VARIANCE,
            weights=dj.Softmax(dj.InverseGamma(3, 16), local=True),
            slopes=dj.Slopes(dj.InverseGamma(3, 1)),
            standardize=False,
        ),
        *(RANKS, 1, 6),
    ),
    "full": (
        dj.Model(
            locations=dj.PowerExponential(dj.ShiftedGamma(2, 1.5)),
            window=[(-2, 3), (-4, 4)],
            variance=dj.InverseGamma(2.5, dj.Gamma(4, [3, 1.5])),
            weights=dj.Dirichlet(1.6),
            slopes=dj.Slopes([[0.3, 0.1], [0.1, 0.5]]),
            standardize=False,
            resolution=[0.3, 0.5],
        ),
        *(X, 2, 6),
    ),
    "diagonal": (
        dj.Model(
            locations=dj.IndependentNormal([1, -1], [1.5, 2], dj.Poisson(2.5)),
            variance=dj.InverseGamma(2.5, dj.Gamma(4, [3, 1.5])),
            covariance="diagonal",
            weights=dj.Softmax(8),
            standardize=False,
        ),
        *(X[:, :1], 2, 6),
    ),
    "several": (
        dj.Model(
            locations=dj.PowerExponential(dj.ShiftedGamma(2, 1.5)),
            window=[(-2, 3), (-4, 4)],
            variance=dj.InverseGamma(1, dj.Gamma(3, [6, 3]), shared=True),
            weights=dj.Dirichlet(1.6),
            resolution=[0.2, 0.3],
        ),
        *(NO_X, 2, 6),
    ),
    "several, unshared": (
        dj.Model(
            locations=dj.IndependentNormal([1, -1, 0], [1.5, 2, 1], dj.Poisson(2.5)),
            variance=dj.InverseGamma(1.5, dj.Gamma(4, [6, 3, 8])),
            weights=dj.Dirichlet(0.7),
        ),
        *(NO_X, 3, 6),
    ),
    "several, diagonal": (
        dj.Model(
            locations=dj.IndependentNormal([1, -1], [1.5, 2], dj.Poisson(2.5)),
            variance=dj.InverseGamma(1, dj.Gamma(3, [6, 3]), shared=True),
            covariance="diagonal",
            weights=dj.Dirichlet(1),
        ),
        *(NO_X, 2, 6),
    ),
    "shared, with slopes": (
        dj.Model(
            locations=dj.IndependentNormal([1, -1], [1.5, 2], dj.Poisson(2.5)),
            variance=dj.InverseGamma(1, dj.Gamma(3, [6, 3]), shared=True),
            weights=dj.Dirichlet(1),
            slopes=dj.Slopes(dj.InverseGamma(3, 1)),
            standardize=False,
        ),
        *(X[:, :1], 2, 6),
    ),
    "uniform K": (
        dj.Model(
            locations=dj.IndependentNormal(1, 2, dj.Uniform(2, 5)),
            variance=dj.InverseGamma(3, 1.5),
            weights=dj.Dirichlet(2),
        ),
        *(NO_X, 1, 6),
    ),
    "Dirichlet process": (
        dj.Model(
            locations=dj.IndependentNormal(1, 2),
            variance=LEARNT_VARIANCE,
            weights=dj.DirichletProcess(dj.Gamma(3, 3)),
            slopes=dj.Slopes(dj.InverseGamma(3, 1)),
            standardize=False,
        ),
        *(X[:, :1], 1, 24),
    ),
    # A mass near 1 would hide its own factor in a jump.
    "small mass": (
        dj.Model(
            locations=dj.IndependentNormal(1, 2),
            variance=LEARNT_VARIANCE,
            weights=dj.DirichletProcess(dj.Gamma(3, 10)),
        ),
        *(NO_X, 1, 16),
    ),
}


def exactly(y):
    return Observed(y, y[:, :0], 0 * y, 0 * y)


def with_blanks(rng, y):
    return exactly(y)._replace(y=np.where(rng.random(y.shape) < 0.25, np.nan, y))


def censored(rng, y):
    y = with_blanks(rng, y).y.clip(0, 2)
    return Observed(y, y[:, :0], np.where(y == 0, -np.inf, 0), np.where(y == 2, np.inf, 0))


def rated(rng, y):
    y = y.round().clip(-1, 2)
    return Observed(y, y[:, :0], np.where(y == -1, -np.inf, -0.5), np.where(y == 2, np.inf, 0.5))


def with_errors(rng, y):
    """Correlated and of every size, and none in a first column of some rows."""
    roots = rng.normal(size=(*y.shape, y.shape[1])) * rng.exponential(size=(len(y), 1, 1))
    roots[:, 0] *= rng.random((len(y), 1)) < 0.8
    noisy = with_blanks(rng, y + (roots @ rng.normal(size=(*y.shape, 1)))[..., 0])
    return noisy._replace(errors=roots @ roots.mT)


def with_tails(case, df):
    return replace(CASES[case][0], family=dj.StudentT(df)), *CASES[case][1:]


# Fine rounding would hide its own factor in a ratio.
COARSE = replace(CASES["full"][0], resolution=[0.7, 1.1]), *CASES["full"][1:]

# By name: the case, and how its values are recorded.
RECORDED = {
    "Student": (with_tails("several", dj.Gamma(2, 1)), None),
    "Student, vague df": (with_tails("several, unshared", dj.Gamma(0.5, 0.03)), None),
    "Student, with slopes": (with_tails("covariates", 1.5), None),
    "Student, with blanks": (with_tails("several, unshared", dj.Gamma(2, 1)), with_blanks),
    "censored": (CASES["several, unshared"], censored),
    "censored Student": (with_tails("full", 3.0), censored),
    "ratings": (CASES["several"], rated),
    "errors": (CASES["full"], with_errors),
    "errors, coarse": (COARSE, with_errors),
    "errors, diagonal": (CASES["several, diagonal"], with_errors),
}
CASES |= {name: case for name, (case, _) in RECORDED.items()}


def gibbs(noise, target, state):
    labels, _, target, state = draw_labels(noise, target, state)
    return update_given_labels(noise, target, state, labels)


def observation_alone(noise, target, state):
    return draw_labels(noise, target, state)[-1], {}


def df_alone(noise, target, state):
    labels, _, target, state = draw_labels(noise, target, state)
    family = target.family.located
    return family.tails.update_given(noise, state, target.units, labels, family.squares), {}


def whole_sweep(noise, target, state):
    state, report = sweep(noise, target, state, 0)
    return state, report.tally


def own_move(role, noise, target, state):
    log_densities = target.family.log_densities(state, target.units, state.components)
    return getattr(target, role).update(noise, target.units, state, log_densities, jnp.zeros(()))


def planned_jump(name, noise, target, state):
    jump = jump_plan(target)[name]
    if not jump.labelled:
        return jump.move(noise, target, state)
    labels, _, target, state = draw_labels(noise, target, state)
    state, labels, tally = jump.move(noise, target, state, labels)
    return update_given_labels(noise, target, state, labels)[0], tally


def fitted_split_alone(noise, target, state):
    """The steps given the labels would draw λ again, and so hide a stale one."""
    labels, _, target, state = draw_labels(noise, target, state)
    return jump_plan(target)["fitted split"].move(noise, target, state, labels)[::2]


JUMPS = ("birth", "split", "fitted split")
MOVES = {name: partial(planned_jump, name) for name in JUMPS} | {
    "repulsion": partial(own_move, "locations"),
    "softmax": partial(own_move, "weights"),
    "short gathering": partial(gather.gather_or_scatter, n_steps=2),  # some components hold too many rows
    "observation": observation_alone,
    "df": df_alone,
    "fitted split alone": fitted_split_alone,
    "gibbs": gibbs,
    "sweep": whole_sweep,
}


@cache
def ensemble_of(name):
    case = name.removesuffix(", in tiles").removesuffix(", in short tiles")
    record = RECORDED.get(case, (None, None))[1]
    return Ensemble(*CASES[case], N_CHAINS, record, TILE * (case != name), "short tiles" not in name)


def score_of_labels(case):
    """After a split or merge, each row's label has the chance that its law expects. As a z-score."""

    def move(noise, target, state):
        labels, _, target, state = draw_labels(noise, target, state)
        state, labels, _ = jump_plan(target)["fitted split"].move(noise, target, state, labels)
        chances = jax.nn.softmax(target.log_terms(state)[1], axis=0)
        held = in_full(target.units, labels.table, len(chances))
        excess = (chances * (held - chances * target.units.present)).sum()
        return state, {"excess": jnp.stack([excess, excess**2])}

    total, squares = ensemble_of(case).advance(move, 1)[1]["excess"]
    return total / np.sqrt(squares)


def rank_badly(monkeypatch):
    original = sums.rough_log_ratio
    monkeypatch.setattr(sums, "rough_log_ratio", lambda *arguments: 0.3 - original(*arguments))
