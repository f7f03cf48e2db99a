"""Every plot renders, with awkward names, and shows the numbers that the fit reports."""

from dataclasses import replace
from itertools import combinations, pairwise

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from dppjax import Data, Fit, InputError, compare, style
from dppjax.data import View
from dppjax.report.plots.covariates import Covariate
from dppjax.report.plots.curves import bin_edges
from tests.synthetic import fit_of, in_warmup, make_run, small_run, with_draws

pytestmark = pytest.mark.usefixtures("no_subsamples")

# Matplotlib would take what lies between the dollars for a formula, and fail on it.
NAMES = ["gross $^{ in $", "net $_$", "$\\cost$", "$x^$"]


@pytest.fixture(autouse=True)
def no_windows():
    mpl.use("Agg")
    yield
    plt.close("all")


@pytest.fixture
def ax():
    return Figure().add_subplot()


def awkward_fit(kind):
    """With awkward names, and a dropped row."""
    data = small_run(kind).view.data
    y, x = np.insert(data.response, 2, np.nan, axis=0), np.insert(data.x, 2, 0, axis=0)
    y, x = dict(zip(NAMES, y.T, strict=False)), dict(zip(NAMES[2:], x.T, strict=False))
    return Fit(make_run(kind, data=Data(y, x, missing="drop")))


@pytest.mark.parametrize("kind", ["plain", "both", "process"])
def test_overview_renders_and_leaves_the_settings_alone(kind):
    settings = dict(mpl.rcParams)
    figure = awkward_fit(kind).plot()
    figure.set_layout_engine("none")  # it would draw the page twice
    figure.draw_without_rendering()
    assert len(figure.axes) == 5 + (kind == "both")  # covariates add a panel
    assert all(ax.has_data() for ax in figure.axes)
    assert "NOT CONVERGED" in figure.get_suptitle()
    assert dict(mpl.rcParams) == settings


def test_pairs_render():
    fit = awkward_fit("bivariate")
    grid = fit.plot_pairs(ax=Figure().subplots(2, 2))
    grid[0, 0].figure.draw_without_rendering()
    assert_array_equal(grid[1, 0].collections[0].get_offsets(), fit.data.response)
    assert len(grid[1, 0].collections[1].levels) == 3


def test_density_shows_the_fit(ax):
    fit = Fit(small_run("bivariate"))
    assert fit.plot_density("mass", ax=ax) is ax
    grid, curve = ax.lines[0].get_data()
    assert_allclose(curve, fit.density(grid, columns=1).mean)
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)
    assert edges[0] < fit.data.response[:, 1].min() < fit.data.response[:, 1].max() < edges[-1]


def test_conditional_shows_the_fit(ax):
    fit, x = Fit(small_run("both")), {"age": [4.0, 60.0], "dose": [5.0, 5.0]}
    fit.plot_conditional(x, ax=ax)
    grid = ax.lines[0].get_xdata()
    curves = [line.get_ydata() for line in ax.lines]
    assert_allclose(curves, fit.density(grid, x).mean)
    assert (np.trapezoid(curves, grid) > 0.95).all()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["age = 4", "age = 60"]


def test_components_show_the_posterior_and_the_prior(ax):
    fit = Fit(small_run("plain"))
    fit.plot_components(ax=ax)
    assert_allclose([bar.get_height() for bar in ax.patches[:4]], fit.posterior_k().probabilities)
    counts, prior = ax.lines[-1].get_data()
    assert_allclose(prior, fit.model.prior_k()[counts])


def test_trace_shows_the_mean_of_many_chains(ax):
    fit = Fit(make_run(n_chains=32))
    assert_allclose(fit.plot_trace("rho", ax=ax).lines[-1].get_ydata(), fit.rho.mean(axis=0), rtol=1e-6)


def test_clusters_and_coclustering_show_the_fit(ax):
    fit = Fit(small_run("softmax"))
    points = fit.plot_clusters("dose", "certainty", loss="binder", ax=ax).collections[0].get_offsets()
    assert_allclose(points, np.column_stack([fit.data.x[:, 1], fit.certainty()]))
    order = np.lexsort((fit.data.y, fit.partition()))
    assert_allclose(fit.plot_coclustering(loss="binder").images[0].get_array(), fit.coclustering(order))


@pytest.mark.parametrize("name", ["tree", "profiles", "shares", "quantiles", "check"])
def test_the_plots_of_groups_render(name, ax):
    assert getattr(awkward_fit("both"), f"plot_{name}")(ax=ax) is ax
    ax.figure.draw_without_rendering()
    assert ax.has_data()


def test_plots_take_the_cut(ax):
    fit = fit_of([(100, [centre, 0], np.eye(2)) for centre in (0, 8, 30)])
    for plot in (fit.plot_tree, fit.plot_clusters, fit.plot_profiles):
        cuts = [{}, {"n_groups": 2}, {"separation": 12}]
        assert [len(plot(ax=Figure().add_subplot(), **cut).get_legend().texts) for cut in cuts] == [3, 2, 2]
    heights = {line.get_ydata()[-1] for line in fit.plot_tree(ax=ax).lines}
    assert_allclose(sorted(heights), [8, 22], rtol=0.05)


def test_shares_show_the_fit(ax):
    fit = Fit(small_run("softmax"))
    ages, shares = fit.plot_shares("age", n_groups=2, ax=ax).lines[1].get_data()
    x = {"age": ages, "dose": np.full(len(ages), np.sort(fit.data.x[:, 1])[11])}
    assert_allclose(shares, fit.groups(n=2).shares(x).mean[:, 1])


def test_no_two_large_clusters_share_a_colour():
    colours = style.cluster_colours(np.array([1, 9, 2, 8, 3, 7, 4, 6, 5, 50, 1, 1]))
    assert len(set(colours[1:10]) - {style.GREY}) == 9
    assert {colours[0], *colours[10:]} == {style.GREY}


def test_repulsion_is_shown_in_the_data_units():
    run = small_run("plain")
    fit = Fit(with_draws(run, hyperparameters={"rho": np.full((3, 20), 4.0), "nu": np.full((3, 20), 2.0)}))
    radii, phi = fit.plot_spectrum().lines[0].get_data()
    assert_allclose(phi, 0.5 * np.exp(-np.pi * (0.5 * radii / 4) ** 2))
    distances, correlation = fit.plot_pair_correlation().lines[-1].get_data()
    assert_allclose(correlation, 1 - np.exp(-2 * np.pi * (4 * distances / 30 / 0.5) ** 2), atol=1e-6)


def test_comparison_renders(ax):
    comparison = compare({NAMES[0]: Fit(small_run("plain")), "_other": Fit(small_run("plain"))})
    comparison.plot(ax).figure.draw_without_rendering()
    assert len(ax.get_legend().get_texts()) == 2


@pytest.mark.parametrize("y", [[12.0], [13.0] * 5, [10.0] * 9 + [16.0] * 9, [10.0, 11.0, 13.0, 1e6]])
def test_degenerate_data_have_a_density_plot(y, ax):
    Fit(make_run(data=Data(y, kinds="real"))).plot_density(ax=ax)
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)
    assert ax.get_xlim()[0] < min(y) <= max(y) < ax.get_xlim()[1]


@pytest.mark.parametrize(
    ("kind", "call", "message"),
    [
        ("plain", lambda fit: fit.plot(loss="l2"), "binder"),
        ("plain", lambda fit: fit.plot_density(level=95), "between 0 and 1"),
        ("plain", lambda fit: fit.plot_density(ax="left"), "Matplotlib Axes"),
        ("plain", lambda fit: fit.plot_trace("mu"), "log_likelihood"),
        ("plain", lambda fit: fit.plot_conditional(), "no covariates"),
        ("plain", lambda fit: fit.plot_shares(), "no covariates"),
        ("plain", lambda fit: fit.plot_tree(n_groups=9), "No draw has"),
        ("plain", lambda fit: fit.plot_pairs(), "at least two"),
        ("plain", lambda fit: Fit(in_warmup(fit._run)).plot(), "resume"),
        ("both", lambda fit: fit.plot_conditional(fit.data.x), "1 to 9"),
        ("both", lambda fit: fit.plot_clusters("weight"), "dose"),
        ("process", lambda fit: fit.plot_spectrum(), "independent locations"),
    ],
)
def test_a_refused_plot_leaves_no_figure(kind, call, message):
    with pytest.raises(InputError, match=message):
        call(Fit(small_run(kind)))
    assert not plt.get_fignums()


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_legends_give_the_totals_of_counts():
    y = 10.0 * (np.arange(20) % 2) + np.linspace(-1, 1, 20)
    fit = fit_of([(10, 0, 1), (70, 10, 1)], y, counts=1 + 6 * (np.arange(20) % 2))
    assert legend_of(fit.plot_clusters()) == legend_of(fit.plot_clusters(loss="vi")) == ["0 (10)", "1 (70)"]


def test_a_labels_colour_does_not_depend_on_the_sizes():
    assert style.cluster_colours(np.array([5, 60, 9]))[:2] == style.cluster_colours(np.array([70, 4]))


@pytest.mark.parametrize("right", ["C(year)", "C(year, contr.sum)", "C(year, contr.treatment(2012))"])
def test_a_categorical_covariate_is_shown_by_its_levels(right):
    frame = {"y": small_run("plain").view.data.y, "year": 2010 + np.arange(24) // 8}
    fit = Fit(make_run("both", data=Data.from_formula(f"y ~ {right}", frame)))
    years = ["2010", "2011", "2012"]
    ax = fit.plot_conditional(covariate="year")
    assert legend_of(ax) == [f"year = {year}" for year in years]
    expected = fit.density(ax.lines[0].get_xdata(), {"year": [2010, 2011, 2012]}).mean
    assert_allclose([line.get_ydata() for line in ax.lines], expected)
    assert legend_of(fit.plot_conditional({"year": [2010, 2012]})) == ["year = 2010", "year = 2012"]
    for ax in (fit.plot_shares(), fit.plot_quantiles(), fit.plot_clusters()):
        assert (ax.get_xlabel(), [tick.get_text() for tick in ax.get_xticklabels()]) == ("year", years)


def test_categories_can_be_shown_by_cluster():
    frame = {"y": small_run("plain").view.data.y, "kind": np.arange(24) % 2}
    fit = Fit(make_run(data=Data(frame, categorical="kind")))
    heights = [bar.get_height() for bar in fit.plot_categories(loss="vi").patches]
    assert_allclose(heights, fit.clusters("vi")[["share kind[0]", "share kind[1]"]].to_numpy().ravel())


def test_many_rows_are_shown_by_their_density(ax):
    fit = fit_of([(30_000, [0, 0], np.eye(2)), (30, [20, 20], np.eye(2))])
    fit.plot_clusters(ax=ax)
    (mesh,) = ax.collections
    cells, middle = mesh.get_array(), mesh.get_array().shape[0] // 2
    large, rare = cells[:middle, :middle].reshape(-1, 4), cells[middle:, middle:].reshape(-1, 4)
    assert 1 == large[:, 3].max() > rare[:, 3].max() > 0.1
    for own, colour in zip((large, rare), style.COLOURS, strict=False):
        assert_allclose(own[own[:, 3].argmax(), :3], mpl.colors.to_rgb(colour))


def test_a_histogram_of_whole_numbers_has_no_empty_bins_between_them():
    values = np.arange(1700.0) % 17
    assert np.histogram(values, bin_edges(values, values))[0].tolist() == [100] * 17


@pytest.mark.parametrize("name", ["flipper_length_in_mm", "y"])
def test_names_are_slanted_only_if_they_would_collide(name, ax):
    y = np.random.default_rng(0).normal(size=(60, 4)) + 9 * (np.arange(60) % 2)[:, None]
    columns = {f"{name}{j}": own for j, own in enumerate(y.T)}
    fit_of([(30, [centre] * 4, np.eye(4)) for centre in (0, 9)], columns).plot_profiles(ax=ax)
    ax.figure.draw_without_rendering()
    labels = ax.get_xticklabels()
    slanted = all(own.get_rotation() for own in labels)
    assert slanted == (name != "y")
    assert slanted or not any(a.overlaps(b) for a, b in pairwise(own.get_window_extent() for own in labels))


@pytest.mark.parametrize("name", ["tree", "profiles"])
def test_the_legend_of_many_groups_covers_no_line(name):
    fit = fit_of([(20, [20 * k, k**2], np.eye(2)) for k in range(11)])
    ax = getattr(fit, f"plot_{name}")(ax=Figure((4.5, 3.5), layout="constrained").add_subplot())
    ax.figure.draw_without_rendering()
    lines = [line for line in ax.lines if line.get_transform() is ax.transData]
    rightmost = max(line.get_window_extent().x1 for line in lines)
    assert rightmost < ax.get_legend().get_window_extent().x0


def test_counts_do_not_take_the_groups_colours(ax):
    Fit(small_run("plain")).plot_components(ax=ax)
    colours = {mpl.colors.to_hex(bar.get_facecolor()) for bar in ax.patches} | {ax.lines[-1].get_color()}
    assert len(colours - set(style.COLOURS)) == 4


@pytest.mark.parametrize(("n_values", "is_marked"), [(3, True), (24, False)])
def test_shares_are_marked_only_at_a_few_values(n_values, is_marked, ax):
    data = Data(
        small_run("plain").view.data.y, {"age": np.arange(24.0) % n_values, "dose": np.arange(24.0) % 5}
    )
    Fit(make_run("softmax", data=data)).plot_shares("age", ax=ax)
    assert (ax.lines[0].get_marker() == "o") == is_marked


def test_values_of_a_covariate_do_not_take_the_groups_colours(ax):
    colours = {line.get_color() for line in Fit(small_run("both")).plot_conditional(ax=ax).lines}
    assert len(colours - set(style.COLOURS)) == 3


TERMS = ["t", "I(t**2)", "sqrt(t)", "log(u)", "C(g)", "t:u", "bs(u, df=3)", "g:t"]


@pytest.mark.parametrize(
    "terms", [*combinations(TERMS[:3], 2), *pairwise(TERMS[2:]), TERMS[:5]], ids="+".join
)
def test_every_plot_along_a_covariate_takes_any_formula(terms, ax):
    generator = np.random.default_rng(0)
    frame = {"y": 10 + 3 * (np.arange(24) % 3) + generator.normal(size=24), "g": [*"ab"] * 12}
    frame |= dict(zip("tu", generator.uniform(1, 2, (2, 24)), strict=True))
    run = make_run("both", data=(data := Data.from_formula(f"y ~ {' + '.join(terms)}", frame)), n_draws=4)
    wide, p = generator.normal(0, 0.1, (*run.draws.log_weights.shape, len(data.x_names))), len(data.x_names)
    fit = Fit(
        replace(with_draws(run, weight_slopes=wide, slopes=wide[..., None]), centre=data.x.mean(axis=0))
    )
    for name in (*data._x_coding.variables, p - 1):
        for plot in (fit.plot_conditional, fit.plot_shares, fit.plot_quantiles):
            plot(covariate=name, ax=ax)
    assert fit.plot_clusters(ax=ax).get_xlabel() in frame


def test_all_the_terms_of_a_variable_move_with_it():
    data = Data.from_formula("y ~ t + I(t**2)", {"y": np.arange(9.0), "t": np.arange(9.0)})
    assert_allclose(
        Covariate.named(view := View.of(data), "t").rows(view, np.array([1.5, 3])), [[1.5, 2.25], [3, 9]]
    )


@pytest.mark.parametrize("n_odd", [0, 40])
def test_each_bin_holds_equally_many_steps_of_a_score(n_odd):
    items = np.random.default_rng(0).integers(1, 7, (2800, 5))
    scores = np.r_[(items[n_odd:] / 5).sum(axis=1), items[:n_odd, :4].mean(axis=1)]
    edges = bin_edges(scores, np.linspace(0, 7))
    assert edges[0] <= scores.min() < scores.max() <= edges[-1]
    assert_allclose((edges - 0.1) / 0.2, np.round((edges - 0.1) / 0.2), atol=1e-6)
