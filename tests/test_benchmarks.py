"""The benchmark suite's estimators, baselines and command line. No test looks at a time."""

import json
import shlex
import shutil
import sys

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import dppjax
from benchmarks import baselines, galaxy, launches, measure
from benchmarks.__main__ import main
from benchmarks.cases import Case
from benchmarks.job import Job, Unavailable, run_fresh


def writer(expression):
    """A baseline command that writes these bytes."""
    return shlex.join(
        [sys.executable, "-c", f"import sys; open(sys.argv[1], 'wb').write({expression})", "{out}"]
    )


@pytest.mark.parametrize("n_chains", [1, 256])
@pytest.mark.parametrize(
    ("estimator", "tolerance"), [(measure.effective_draws, 0.1), (measure.effective_draws_by_batches, 0.3)]
)
def test_estimators_favour_neither_one_long_chain_nor_many_short(estimator, tolerance, n_chains):
    size, correlation = 256_000, 0.9
    noise = np.random.default_rng(0).normal(size=(n_chains, size // n_chains + 100))
    trace = lfilter([1], [1, -correlation], noise)[:, 100:]
    assert estimator(trace) == pytest.approx(size * (1 - correlation) / (1 + correlation), rel=tolerance)


def test_stuck_chains_get_no_credit():
    stuck = np.repeat([[3], [4], [3], [5]], 500, axis=1)
    stuck[:, ::100] += 1
    assert measure.rhat(stuck) > 2
    assert measure.effective_draws(stuck) < 10
    assert measure.effective_draws(np.full((4, 500), 3)) == 0


def test_compilations_are_counted():
    double, value = jax.jit(lambda value: 2 * value), np.ones(3, np.float32)
    with measure.cost() as first:
        double(value)
    with measure.cost() as second:
        double(value)
    assert (first["compilations"], second["compilations"]) == (1, 0)


@pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")
def test_single_chain_has_the_reference_posterior():
    traces, _ = baselines.single_chain(dppjax.load_galaxy(), 300_000)
    assert galaxy.error_against_reference(traces["k"]) < 0.06  # the standard error is 0.018
    assert (traces["clusters"] <= traces["k"]).all()
    assert -220 < traces["log_likelihood"].mean() < -200


def test_single_chain_needs_a_compiler(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(Unavailable, match="C compiler"):
        baselines.single_chain(dppjax.load_galaxy(), 10)


def test_peer_gives_a_trace_of_clusters():
    pytest.importorskip("dpmmlearn")
    traces, _ = baselines.dpmmlearn(dppjax.load_galaxy(), 100)
    assert traces["clusters"].shape == (1, 99)
    assert 3 < traces["clusters"].mean() < 12


def test_outside_baseline_is_read_less_its_warmup():
    traces, _ = baselines.outside(writer("bytes([9] * 10 + [3, 4] * 495)"))
    assert measure.shares(traces["k"]).tolist() == [0, 0, 0, 0.5, 0.5]
    with pytest.raises(ValueError, match="fewer than 100 sweeps"):
        baselines.outside(writer("b''"))


def test_targets_are_judged_in_their_own_direction():
    case = Case("", "", at_least={"a": 3, "b": 3, "absent": 1}, at_most={"c": 3, "d": 3, "e": 3})
    verdicts = case.targets({"a": 4, "b": 2, "c": 4, "d": 3, "e": float("nan")})
    assert {name for name in verdicts if verdicts[name]["met"]} == {"a", "d"}
    assert "absent" not in verdicts


def test_a_job_that_the_machine_cannot_run_says_why():
    with pytest.raises(Unavailable, match="100000 cores"):
        run_fresh(Job("benchmarks.machine:describe", cores=[99_999]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["speed"], "no case 'speed'"),
        (["--baseline", "true"], "{out}"),
        (["--data", "nowhere"], "not a folder"),
        (["--against", "/"], "holds no dppjax"),
    ],
)
def test_bad_arguments_are_refused(capsys, arguments, message):
    with pytest.raises(SystemExit):
        main(arguments)
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_a_broken_case_fails_and_one_without_its_file_is_skipped(tmp_path, capsys):
    (tmp_path / "faithful.csv").write_text("a,b\n1,2\n3,4\n")
    assert main(["faithful", "tone", "--data", str(tmp_path), "--out", str(tmp_path)]) == 1
    cases = json.loads((tmp_path / "benchmarks.json").read_text())["cases"]
    assert {name: list(case) for name, case in cases.items()} == {"faithful": ["failed"], "tone": ["skipped"]}
    assert "skipped: it needs tone.csv" in capsys.readouterr().out


@pytest.mark.slow
def test_quick_run_writes_figures_and_a_plot(tmp_path, monkeypatch):
    monkeypatch.setenv("DPPJAX_CACHE", "off")
    baseline = writer("bytes(([3] * 20 + [4] * 20) * 50)")
    assert main(["efficiency", "default", "--quick", "--baseline", baseline, "--out", str(tmp_path)]) == 0
    cases = json.loads((tmp_path / "benchmarks.json").read_text())["cases"]
    efficiency, default = (cases[name]["figures"] for name in ("efficiency", "default"))
    ours, theirs = (efficiency["samplers"][name]["per_cpu_second"]["k"] for name in ("dppjax", "outside"))
    assert efficiency["k_over_outside"] == pytest.approx(ours / theirs)
    assert default["calls"][0]["compilations"] > default["second_compilations"] == 0
    assert (tmp_path / "benchmarks.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_panel_scores_every_side(tmp_path):
    truth = 1 + np.arange(80) % 2
    table = np.column_stack([10 * truth + np.random.default_rng(0).normal(size=80), truth])
    np.savetxt(tmp_path / "two.csv", table, delimiter=",", header="y,label")
    assert main(["panel", "--panel", str(tmp_path), "--out", str(tmp_path)]) == 0
    figures = json.loads((tmp_path / "benchmarks.json").read_text())["cases"]["panel"]["figures"]
    assert (
        figures["settled"]
        == figures["empty_told_rand_index"]
        == figures["empty_rand_index"]
        == figures["filled_rand_index"]
        == 1
    )
    assert figures["sklearn_rand_index"] > 0.5


@pytest.mark.slow
def test_each_wide_table_is_scored_in_a_process_of_its_own(tmp_path):
    truth = 1 + np.arange(40) % 2
    y = 5 * truth[:, None] + np.random.default_rng(0).normal(size=(40, 60))
    np.savetxt(tmp_path / "two.csv", np.column_stack([y, truth]), delimiter=",", header="y,label")
    assert main(["wide-tables", "--quick", "--panel", str(tmp_path), "--out", str(tmp_path)]) == 0
    figures = json.loads((tmp_path / "benchmarks.json").read_text())["cases"]["wide-tables"]["figures"]
    assert figures["told_rand_index"] == figures["kmeans_rand_index"] == 1
    assert figures["peak_memory_gb"] == figures["tables"]["two"]["peak_memory_gb"] > 0.1


def test_the_census_counts_loops_waits_bytes_and_float64_work():
    text = """
%fused (a: f64[8]) -> f64[8] {
  %a = f64[8]{0} parameter(0)
  %b = f64[8]{0} exponential(%a)
  ROOT %c = f64[8]{0} add(%a, %b)
}
%body (a: (f64[8])) -> (f64[8]) {
  %a = (f64[8]{0}) parameter(0)
  %b = f64[8]{0} get-tuple-element(%a), index=0
  %c = f64[8]{0} fusion(%b), kind=kLoop, calls=%fused
  ROOT %d = (f64[8]{0}) tuple(%c)
}
ENTRY %main (a: (f64[8])) -> (f64[8]) {
  %a = (f64[8]{0}) parameter(0)
  %b = (f64[8]{0}) while(%a), condition=%test, body=%body, backend_config={"known_trip_count":{"n":"5"}}
  ROOT %c = (f64[8]{0}) while(%b), condition=%test, body=%body
}"""
    assert launches.count(text) == {"launches": 6, "waits": 2, "bytes": 6 * 128, "float64": 6 * 16}
    assert launches.count(text, 3) == {"launches": 8, "waits": 4, "bytes": 8 * 128, "float64": 8 * 16}
    branch = text.replace(
        "while(%b), condition=%test, body=%body", "conditional(%b), branch_computations={%body, %body}"
    )
    assert launches.count(branch, 3) == {"launches": 6, "waits": 1, "bytes": 6 * 128, "float64": 6 * 16}


def test_the_census_counts_the_loops_that_no_graph_holds():
    steps = (
        "000: kCommandBuffer [source]\n    001: kWhile [sink]\n002: kConditional [sink]\n003: kWhile [sink]"
    )
    assert launches.outside_graphs(steps) == 2
