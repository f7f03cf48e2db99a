"""Maximum likelihood: the maximum and its curvature against NumPy, and errors against simulation."""

import math
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

from dppjax import DataWarning, DppjaxWarning, InputError
from dppjax.dpp import (
    GeneralizedCauchy,
    PowerExponential,
    SpectralDensity,
    WhittleMatern,
    estimates,
    lattice,
)
from dppjax.errors import ConvergenceWarning

WINDOW, WIDTH = (10.0, 14.0), 4.0
MATERN = WhittleMatern(0.02, 2)
RISK = 1e-4  # that one bound fails correct code


def simulate(family, n, d=1, first=0, **options):
    return [family.simulate(first + seed, d=d, window=WINDOW, **options) for seed in range(n)]


def log_likelihood(family, patterns, extent, nonempty):
    d = patterns[0].shape[1]
    frequencies = lattice.grid(extent, d)
    phi = family.phi(np.linalg.norm(frequencies, axis=1), d)
    total = -np.log1p(-phi).sum()
    value = -len(patterns) * (np.log(np.expm1(total)) if nonempty else total)
    for points in patterns:
        waves = np.exp(2j * np.pi * points @ frequencies.T / WIDTH)
        log_det = np.linalg.slogdet(waves * phi / (1 - phi) @ waves.conj().T)[1]
        value += log_det - math.lgamma(len(points) + 1) - points.size * math.log(WIDTH)
    return value


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("truth", "d", "extent", "free", "nonempty"),
    [
        (MATERN, 1, 50, None, True),
        slow(PowerExponential(2), 1, 50, None, False),
        slow(PowerExponential(6), 2, 16, None, True),
        # With s free too, these few points would say almost nothing about ν.
        slow(PowerExponential(6, 3, 0.8, n_frequencies=6), 2, 6, ["rho", "nu"], True),
        slow(GeneralizedCauchy(0.04, 1, 0.7), 1, 50, ["alpha", "nu"], True),
        slow(WhittleMatern(0.06, 2, n_frequencies=10), 2, 10, "alpha", True),
    ],
)
def test_the_estimate_is_the_maximum_and_the_errors_are_its_curvature(truth, d, extent, free, nonempty):
    patterns = simulate(truth, 100, d, nonempty=nonempty)
    assert nonempty or min(map(len, patterns)) == 0
    fitted = truth.fit(patterns, window=WINDOW, free=free, nonempty=nonempty)
    names = [name for name in fitted.estimates if hasattr(truth, name)]
    assert fitted.converged and fitted.family == replace(truth, **{n: fitted.estimates[n] for n in names})
    centre = np.array([fitted.estimates[name] for name in names])
    steps = np.diag(3e-4 * centre)

    def family_at(move):
        return replace(truth, **dict(zip(names, centre + move, strict=True)))

    def at(move):
        return log_likelihood(family_at(move), patterns, extent, nonempty)

    score = np.array([at(a) - at(-a) for a in steps]) / 2
    hessian = np.array([[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in steps] for b in steps]) / 4
    in_steps, own = np.linalg.inv(-hessian), slice(len(names))
    assert fitted.log_likelihood == pytest.approx(at(0), abs=1e-5)
    assert score @ in_steps @ score < 1e-3**2  # in standard errors
    assert fitted.covariance[own, own] == pytest.approx(steps @ in_steps @ steps, rel=1e-3)
    if not hasattr(truth, "rho"):
        slopes = np.array([family_at(a)._intensity(d) - family_at(-a)._intensity(d) for a in steps]) / 2
        assert fitted.estimates["rho"] == pytest.approx(fitted.family._intensity(d))
        assert fitted.standard_errors["rho"] ** 2 == pytest.approx(slopes @ in_steps @ slopes, rel=1e-3)
    for name, error in fitted.standard_errors.items():
        assert abs(fitted.estimates[name] - true_value(truth, name, d)) < stats.norm.isf(RISK / 2) * error


def true_value(truth, name, d):
    stated = truth._parameters(d)
    return stated[name] if name in stated else truth._intensity(d)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "d", "n_patterns", "n_fits"),
    [
        (PowerExponential(4, s=0.7), 1, 100, 200),
        (WhittleMatern(0.03, 2, 0.6), 1, 100, 200),
        (GeneralizedCauchy(0.1, 2, 0.6), 1, 100, 200),
        (PowerExponential(12, s=0.8), 2, 30, 100),
    ],
)
def test_estimates_centre_on_the_truth_and_intervals_cover_it(truth, d, n_patterns, n_fits):
    fits = [
        truth.fit(simulate(truth, n_patterns, d, first=10**6 + index * n_patterns), window=WINDOW)
        for index in range(n_fits)
    ]
    assert all(fitted.converged for fitted in fits)
    for name in fits[0].estimates:
        value = true_value(truth, name, d)
        scores = np.array([(own.estimates[name] - value) / own.standard_errors[name] for own in fits])
        assert abs(scores.mean()) < stats.norm.isf(RISK / 2) / math.sqrt(n_fits)
        least, most = stats.chi2.interval(1 - RISK, n_fits)
        assert least < scores @ scores < most
        for level in (0.5, 0.95):
            low, high = np.transpose([own.intervals(level)[name] for own in fits])
            least, most = stats.binom.interval(1 - RISK, n_fits, level)
            assert least <= np.sum((low < value) & (value < high)) <= most


@pytest.fixture(scope="module")
def patterns():
    return simulate(MATERN, 100)


def test_the_fit_forgets_its_start_and_its_units_and_leaves_jax_alone(patterns):
    fitted = MATERN.fit(patterns, window=WINDOW)
    assert not jax.config.values["jax_enable_x64"]
    for start in (WhittleMatern(5, 2, 0.99999), WhittleMatern(1e-5, 2, 0.05)):
        other = start.fit([(own[:, 0] - 12) / WIDTH for own in patterns])
        assert other.estimates == pytest.approx(fitted.estimates, rel=1e-5)
        shift = sum(map(len, patterns)) * math.log(WIDTH)
        assert other.log_likelihood == pytest.approx(fitted.log_likelihood + shift)
    assert f"{fitted.estimates['alpha']:.4g}" in repr(fitted) and "<table>" in fitted._repr_html_()
    with pytest.raises(InputError, match="level is 95"):
        fitted.intervals(95)


def test_evenly_spaced_points_reach_the_limit_of_repulsion(patterns):
    even = [10 + WIDTH * np.arange(len(own)) / len(own) for own in patterns]
    with pytest.warns(DataWarning, match="`fraction` reached its upper limit.*larger `nu`"):
        fitted = MATERN.fit(even, window=WINDOW)
    assert fitted.converged and fitted.estimates["fraction"] == pytest.approx(0.9999)
    assert fitted.standard_errors["rho"] > 0


@pytest.mark.parametrize("span", [(11, 12), WINDOW], ids=["clustered", "independent"])
def test_points_that_do_not_repel_are_said_to_show_no_repulsion(patterns, span):
    generator = np.random.default_rng(0)
    sizes = np.minimum(
        generator.poisson(np.mean([len(own) for own in patterns]), len(patterns)), max(map(len, patterns))
    )
    with pytest.warns(DppjaxWarning, match="show no repulsion"):
        fitted = MATERN.fit([generator.uniform(*span, max(own, 1)) for own in sizes], window=WINDOW)
    assert not fitted.converged or fitted.estimates["rho"] < 2 * sizes.mean()


def test_a_pattern_too_large_for_memory_is_refused():
    points = np.random.default_rng(0).random((200_000, 2))
    for call in (MATERN.fit, MATERN.log_density):
        with pytest.raises(InputError, match=r"200,000 points takes about .* GB"):
            call(points, window=(0, 1))


def test_simulate_takes_its_dimension_from_the_window():
    assert PowerExponential(20).simulate(0, window=[(0, 1), (5, 7)]).shape[1] == 2


def test_the_documented_ranges_give_the_usual_kernels():
    """The pair correlation is 1 - R², for the correlations R of Lavancier, Møller and Rubak (2015)."""
    r, gaussian, z = (
        np.array([0.01, 0.03, 0.06]),
        0.5 / math.sqrt(math.pi * 40),
        np.array([0.01, 0.03, 0.06]) / 0.03,
    )
    for family, correlation in [
        (PowerExponential(40, 2, 0.5), np.exp(-((r / gaussian) ** 2))),
        (WhittleMatern(0.03, 2.5, n_frequencies=60), (1 + z + z**2 / 3) * np.exp(-z)),
        (GeneralizedCauchy(0.03, 2, n_frequencies=60), (1 + z**2) ** -3),
    ]:
        np.testing.assert_allclose(family.pair_correlation(r, d=2), 1 - correlation**2, atol=2e-3)


def test_a_search_that_stops_short_says_so(patterns, monkeypatch):
    monkeypatch.setattr(estimates, "maximise", lambda likelihood, start, low, high: start)
    with pytest.warns(ConvergenceWarning, match="no clear maximum in alpha and fraction"):
        fitted = replace(MATERN, fraction=0.3).fit(patterns, window=WINDOW)
    assert not fitted.converged and np.isnan(list(fitted.intervals().values())).all()
    assert "no clear maximum" in repr(fitted)


def test_points_that_nearly_coincide_are_named(patterns):
    with pytest.raises(InputError, match="nearly coincide"):
        MATERN.fit([np.array([11, 11 + 1e-12]), *patterns[1:]], window=WINDOW)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dppjax.DataWarning")  # one pattern may put its estimate at a limit
def test_one_pattern_in_the_plane_from_a_family_with_no_values():
    truth = PowerExponential(80, s=0.8)
    (points,) = simulate(truth, 1, d=2)
    fitted = PowerExponential().fit(points, window=WINDOW)
    assert abs(fitted.log_likelihood - fitted.family.log_density(points, window=WINDOW)) < 1e-3
    assert fitted.log_likelihood > truth.log_density(points, window=WINDOW)
    assert abs(fitted.estimates["rho"] - 80) < stats.norm.isf(RISK / 2) * fitted.standard_errors["rho"]


@pytest.mark.slow
def test_a_steep_family_finds_a_start_that_has_room_for_the_largest_pattern():
    patterns = [np.array([0.1])] * 7 + [np.linspace(-0.4, 0.4, 8)]
    family = PowerExponential(nu=10)
    assert family.log_det(patterns[-1], rho=15 / 8) == -np.inf
    assert family.fit(patterns, free="rho").converged


@pytest.mark.slow
def test_the_search_crosses_the_steps_that_a_steep_family_makes():
    patterns = simulate(PowerExponential(6, 3, 0.8, n_frequencies=6), 100, d=2)
    fitted = PowerExponential(nu=50, s=0.8, n_frequencies=6).fit(patterns, window=WINDOW)
    others = [replace(fitted.family, rho=rho) for rho in np.linspace(4.5, 9, 10)]
    assert fitted.converged
    assert fitted.log_likelihood > max(log_likelihood(other, patterns, 6, True) for other in others)


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "chex", None)
    with pytest.raises(ModuleNotFoundError, match=r"needs chex\. Install it"):
        MATERN.fit([0.1, 0.2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MATERN.fit([]), "holds no points"),
        (lambda: MATERN.fit([np.zeros(0)], nonempty=False), "holds no points"),
        (lambda: MATERN.fit([np.zeros(1), []]), "Pattern 1 is empty.*nonempty=False"),
        (lambda: MATERN.fit([0.1, 3]), "1 of its 2 points outside the window. Give `window`"),
        (lambda: MATERN.fit([0.1, np.nan]), "Pattern 0 holds NaN"),
        (lambda: MATERN.fit([0.1, 0.1]), "two points at one place"),
        (lambda: MATERN.fit([-0.5, 0.5]), "opposite edges"),
        (lambda: MATERN.fit([[0.1, 0.2], [0.3, 0.4]]), "list of lists"),
        (lambda: MATERN.fit([np.zeros(1), np.zeros((1, 2))]), r"have \[1, 2\] coordinates"),
        (lambda: MATERN.fit("points.csv"), "Pattern 0 must be numbers"),
        (lambda: MATERN.fit(None), "Pattern 0 must be numbers"),
        (lambda: MATERN.fit(np.zeros((1, 6))), "d <= 5"),
        (lambda: MATERN.fit([0.1], free=["rho"]), r"one or more of \['alpha', 'fraction', 'nu'\]"),
        (lambda: MATERN.fit([0.1], free=[]), "`free` is"),
        (lambda: MATERN.fit([0.1], nonempty="no"), "True or False"),
        (lambda: WhittleMatern(0.1, [1, 2]).fit([0.1]), "`nu` is a list"),
        (lambda: PowerExponential().fit([0.1], free="s"), "`rho` is random"),
        (lambda: SpectralDensity(lambda r: 0.5 * np.exp(-r)).fit([0.1]), "no parameters to estimate"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()
