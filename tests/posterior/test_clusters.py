"""Partitions against exhaustive search, and what is reported about them against direct sums."""

import tracemalloc
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dppjax import Data, DataWarning, Fit, InputError
from dppjax.posterior.clustering import search
from dppjax.posterior.clustering.coclustering import sample_labels
from dppjax.posterior.clustering.losses import Binder, VariationOfInformation
from dppjax.posterior.clustering.partitions import canonical, minimise
from dppjax.posterior.mixture import Mixture
from tests.synthetic import KINDS, joint, make_run, memberships, small_run, with_data, with_draws


@cache
def all_partitions(n):
    partitions = [[0]]
    for _ in range(n - 1):
        partitions = [[*labels, k] for labels in partitions for k in range(max(labels) + 2)]
    return np.array(partitions)


def together(labels):
    return labels[..., :, None] == labels[..., None, :]


def binder(partitions, matrix):
    return np.abs(together(partitions) - matrix).sum(axis=(-2, -1)) / 2


def variation(partitions, samples):
    """The mean of H(a) + H(b) - 2 I(a, b), from each row's cluster sizes (Wade and Ghahramani, 2018)."""
    a, b = together(partitions).astype(float), together(samples).astype(float)
    total = np.log(a.sum(axis=2)).sum(axis=1) + np.log(b.sum(axis=2)).sum(axis=1).mean()
    for row in range(a.shape[1]):
        distinct, inverse = np.unique(
            a[:, row] @ 2 ** np.arange(a.shape[1]), return_index=True, return_inverse=True
        )[1:]
        total -= 2 * np.log(a[distinct, row] @ b[:, row].T).mean(axis=1)[inverse]
    return total / a.shape[1]


def exact_coclustering(run):
    shares = memberships(run)
    matrix = np.einsum("sik,sjk->ij", shares, shares) / len(shares)
    np.fill_diagonal(matrix, 1)
    return matrix


def stands_for(run, labels):
    """One-hot (draw, slot, cluster): the cluster that holds most of each component's rows."""
    identity = np.eye(labels.max() + 1)
    return identity[(memberships(run).swapaxes(1, 2) @ identity[labels]).argmax(axis=2)]


@pytest.mark.parametrize("kind", KINDS)
def test_coclustering(kind):
    run = small_run(kind)
    expected = exact_coclustering(run)
    assert_allclose(Fit(run).coclustering(), expected, atol=1e-9)
    assert_allclose(Fit(run).coclustering([5, 2, 5]), expected[np.ix_([5, 2, 5], [5, 2, 5])], atol=1e-9)


def test_sampled_labels_have_the_right_law():
    run = make_run("both", n=8, n_chains=4, n_draws=1000, gap=1.5)
    labels = sample_labels(Mixture.from_run(run, np.arange(4000)), run.view.response, run.view.x)
    assert_allclose(together(labels).mean(axis=0), exact_coclustering(run), atol=0.035)


@pytest.mark.parametrize("gap", [1.0, 2.0, 3.0])
@pytest.mark.parametrize("kind", KINDS)
def test_partitions_equal_exhaustive_search(kind, gap):
    run = make_run(kind, n=9, gap=gap, seed=int(gap))
    fit, partitions, matrix = Fit(run), all_partitions(9), exact_coclustering(run)
    assert binder(fit.partition(), matrix) == pytest.approx(binder(partitions, matrix).min())

    # VI is minimised over sampled labels, which are drawn for the rows in order of their values.
    order = np.argsort(run.view.response[:, 0])
    samples = sample_labels(Mixture.from_run(run, np.arange(60)), run.view.response[order], run.view.x[order])
    found = variation(fit.partition("vi")[None, order], samples)[0]
    assert found == pytest.approx(variation(partitions, samples).min())


def test_search_finds_optima_that_no_draw_visited():
    rng, partitions, unvisited = np.random.default_rng(0), all_partitions(8), 0
    for _ in range(40):
        truth = rng.integers(3, size=8)
        samples = np.where(rng.random((12, 8)) < 0.45, rng.integers(4, size=(12, 8)), truth)
        matrix = together(samples).mean(axis=0)
        for loss, exact, given in [
            (Binder(matrix), binder, matrix),
            (VariationOfInformation(samples), variation, samples),
        ]:
            best = exact(partitions, given).min()
            assert exact(minimise(loss, samples, matrix, 8)[None], given)[0] == pytest.approx(best)
            unvisited += exact(samples, given).min() > best + 1e-9
    assert unvisited > 40


def test_losses_stay_exact_as_they_update_from_one_partition_to_the_next():
    rng = np.random.default_rng(0)
    samples, labels = rng.integers(4, size=(60, 300)), rng.integers(5, size=300)
    matrix = together(samples).mean(axis=0)
    for make, given in [(Binder, matrix), (VariationOfInformation, samples)]:
        loss = make(given)
        for n_moved in (0, 1, 40, 3, 250, 10):
            labels = labels.copy()
            labels[rng.choice(300, n_moved)] = rng.integers(7)
            labels = canonical(labels)
            assert_allclose(loss.joining_costs(labels), make(given).joining_costs(labels), atol=1e-9)


def test_a_search_that_runs_out_of_work_still_ends_where_no_row_gains_by_moving(monkeypatch):
    monkeypatch.setattr("dppjax.posterior.clustering.partitions._MAX_PARTITIONS", 1)
    run = make_run(n=40, gap=1.5)
    labels, matrix = Fit(run).partition(), exact_coclustering(run)
    moved = [np.where(np.arange(40) == row, k, labels) for row in range(40) for k in range(labels.max() + 1)]
    assert binder(np.array(moved), matrix).min() == pytest.approx(binder(labels, matrix))


@pytest.mark.parametrize("loss", ["binder", "vi"])
def test_labels_follow_the_cluster_means_and_not_the_row_order(loss):
    run = make_run(n=60, gap=12)
    assert_array_equal(Fit(run).partition(loss), np.arange(60) % 3)
    run = make_run(n=60, gap=2)
    backwards = with_data(run, Data(run.view.data.y[::-1]))
    assert_array_equal(Fit(backwards).partition(loss)[::-1], Fit(run).partition(loss))


@pytest.mark.parametrize("kind", KINDS)
def test_certainty_and_the_clusters_of_new_rows(kind):
    run = small_run(kind)
    fit, shares = Fit(run), memberships(run)
    labels = fit.partition()
    clusters = stands_for(run, labels)
    assert_allclose(fit.certainty(), (shares @ clusters).mean(axis=0)[np.arange(24), labels], atol=1e-8)

    y, x = run.view.response[:5] + 0.7, run.view.x[5:10]
    occupied = 1 - (1 - shares).prod(axis=1, keepdims=True)
    expected = ((joint(run, y, x) * occupied) @ clusters).sum(axis=0)
    found = fit.cluster_probabilities(y, x if x.size else None)
    assert_allclose(found, expected / expected.sum(axis=1, keepdims=True), atol=1e-8)


def test_new_rows_pool_many_draws_and_survive_the_far_tail():
    run = make_run(n_chains=2, n_draws=700)
    fit, y = Fit(run), np.array([7.0, 11.5, 14.5])
    occupied = 1 - (1 - memberships(run)).prod(axis=1, keepdims=True)
    expected = ((joint(run, y, np.empty((1, 0))) * occupied) @ stands_for(run, fit.partition())).sum(axis=0)
    assert_allclose(fit.cluster_probabilities(y), expected / expected.sum(axis=1, keepdims=True), atol=1e-8)
    with pytest.warns(DataWarning, match="outside"):
        assert fit.cluster_probabilities([1e5]).sum() == pytest.approx(1)


def test_cluster_table():
    run = small_run("both")
    slopes = run.draws.parameters["slopes"].copy()
    slopes[run.draws.active, 0] = 0  # the means leave out the first covariate
    run = with_draws(run, slopes=slopes)
    fit, data = Fit(run), run.view.data
    table, labels = fit.clusters(), fit.partition()
    assert list(table.index) == list(range(labels.max() + 1))
    for cluster, row in table.iterrows():
        members = labels == cluster
        main = memberships(run)[:, members].sum(axis=1).argmax(axis=1)
        assert row.to_dict() == pytest.approx(
            {
                "size": members.sum(),
                "share": members.mean(),
                "certainty": fit.certainty()[members].mean(),
                "mean height": data.y[members].mean(),
                "sd height": data.y[members].std(),
                "mean age": data.x[members, 0].mean(),
                "mean dose": data.x[members, 1].mean(),
                "slope dose": slopes[..., 1, 0].reshape(60, -1)[np.arange(60), main].mean(),
            }
        )


def test_dropped_rows_keep_their_places():
    run = small_run("both")
    y, x = (
        np.insert(run.view.data.y, [0, 7], [np.nan, 1.0]),
        np.insert(run.view.x, [0, 7], [[1], [np.nan]], axis=0),
    )
    whole, holed = Fit(run), Fit(with_data(run, Data(y, x, missing="drop")))
    for name, fill in [
        ("partition", -1),
        ("certainty", np.nan),
        ("predict", np.nan),
        ("predict_quantiles", np.nan),
    ]:
        assert_allclose(getattr(holed, name)(), np.insert(getattr(whole, name)(), [0, 7], fill, axis=0))
    matrix = np.insert(np.insert(whole.coclustering(), [0, 7], np.nan, axis=0), [0, 7], np.nan, axis=1)
    assert_allclose(holed.coclustering(), matrix)
    assert np.isnan(holed.coclustering([0, 8])).all()
    assert list(holed.to_arviz()["log_likelihood"]["row"][6:8]) == [7, 9]
    assert "24 rows (2 dropped)" in repr(holed)


@pytest.mark.parametrize("y", [[12.0], [10.0, 16.0], [13.0] * 5])
def test_degenerate_data_have_answers(y):
    fit = Fit(make_run(data=Data(y)))
    assert_array_equal(fit.partition("vi"), np.unique(y, return_inverse=True)[1])
    assert "nan" not in repr(fit.summary(full=True))


@pytest.mark.parametrize("loss", ["binder", "vi"])
def test_searching_a_subset_loses_little_and_keeps_a_rare_cluster(loss, monkeypatch):
    run = make_run(n=600, gap=4)
    locations = run.draws.parameters["locations"].copy()
    locations[:, :, 0] = 10
    locations[:, :, 1] = 40
    log_weights = run.draws.log_weights.copy()
    log_weights[:, :, 1] = -6
    y = np.append(run.view.data.y[np.arange(600) % 3 != 1], [40.0, 40.5])
    run = with_draws(with_data(run, Data(y)), locations=locations, log_weights=log_weights)
    whole, matrix = Fit(run).partition(loss), exact_coclustering(run)

    monkeypatch.setattr(search, "SEARCH_ROWS", 60)
    fit = Fit(run)
    labels = fit.partition(loss)
    assert list(np.flatnonzero(labels == labels[-1])) == [400, 401]
    assert (together(canonical(labels)) != together(whole)).mean() < 0.02
    assert_allclose(fit.coclustering([400, 3, 8]), matrix[np.ix_([400, 3, 8], [400, 3, 8])], atol=1e-9)


def test_large_data_hold_no_square_or_rows_by_draws_array():
    fit = Fit(make_run(n=20_000, n_chains=4, n_draws=300, gap=8))
    tracemalloc.start()
    try:
        fit.certainty(max_draws=64)
        fit.waic(max_draws=1200)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 20_000 * 1200
    with pytest.raises(InputError, match=r"3\.2 GB"):
        fit.coclustering()


@pytest.mark.parametrize("rows", [[99], [], [0.5], [True, False], [[0, 1]], "a"])
def test_bad_rows(rows):
    with pytest.raises(InputError, match="positions from 0 to 23"):
        Fit(small_run("plain")).coclustering(rows)


def test_unknown_loss():
    with pytest.raises(InputError, match='"binder" or "vi"'):
        Fit(small_run("plain")).partition("VI")


def test_changing_an_answer_does_not_change_the_next():
    fit = Fit(small_run("plain"))
    for method in (fit.partition, fit.certainty, fit.coclustering, lambda: fit.lppd().pointwise):
        before = method().copy()
        method()[...] = 7
        assert_array_equal(method(), before)
