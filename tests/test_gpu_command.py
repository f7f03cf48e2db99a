"""`python -m benchmarks gpu`: its references, its checks and how it survives a bad step. No test is timed."""

import json
import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.__main__ import main
from benchmarks.gpu import command, exact
from benchmarks.job import Job, Unavailable, run_fresh
from tests.exactness.prior import draw_mixtures
from tests.exactness.test_references import LONG, TINY, data_of, model_of


def sleep(job):
    time.sleep(600)


@pytest.mark.parametrize(
    ("known", "case"),
    [(exact.galaxy, LONG["galaxy_test_3"]), (exact.covariates, TINY["covariates_in_weights_and_means"])],
)
def test_a_posterior_is_the_reference_one(known, case):
    found = known()
    assert (list(found.p_k), found.error) == (case["posterior"]["p_k"], case["posterior"]["max_se"])
    assert replace(found.model, standardize=False).describe().items() >= model_of(case).describe().items()
    assert repr(found.data) == repr(data_of(case))


def test_the_posterior_with_two_columns_is_that_of_weighted_prior_draws():
    known, no_x = exact.columns(), np.zeros((3, 0))
    mixtures = draw_mixtures(np.random.default_rng(0), known.model, no_x, 2, known.capacity, 100_000)
    weights = np.exp(mixtures.log_density(known.data, no_x).sum(1))
    weights /= weights.sum()
    indicators = mixtures.active.sum(1)[:, None] == np.arange(1, known.capacity + 1)
    errors = np.sqrt(weights**2 @ (indicators - known.p_k) ** 2)
    assert (np.abs(weights @ indicators - known.p_k) < 4 * np.hypot(errors, known.error)).all()


def test_the_check_refuses_a_biased_run_and_a_stuck_one():
    known, generator = exact.columns(), np.random.default_rng(0)
    p_k = np.divide(known.p_k, sum(known.p_k))

    def passes(p_k, n_draws=800, repeats=1):
        k = 1 + generator.choice(len(p_k), (256, n_draws), p=p_k)
        return known.check(k.repeat(repeats, axis=1))["is_exact"]

    assert passes(p_k)
    assert not passes(p_k + 0.015 * (np.eye(8)[1] - np.eye(8)[2]))
    assert not passes(np.append(0.98 * p_k, 0.02))
    assert not passes(p_k, n_draws=1, repeats=800)


def test_a_job_that_overruns_is_killed():
    with pytest.raises(subprocess.TimeoutExpired):
        run_fresh(Job("tests.test_gpu_command:sleep"), 0.5)


def test_bad_steps_stop_no_other_and_each_result_is_saved_as_it_comes(tmp_path, monkeypatch, capsys):
    troubles = {
        "columns": subprocess.CalledProcessError(9, ""),
        "covariates": Unavailable("it needs more"),
        "study": subprocess.TimeoutExpired("", 1),
    }
    clock, saved = [0.0], []

    def pretend(job, seconds, settings):
        if not job.side:
            return dict.fromkeys(["platform", "cores", "processor", "python", "jax"], "gpu") | {
                "devices": "A"
            }
        saved.append(len(json.loads(path.read_text())["steps"]) if path.exists() else 0)
        clock[0] += seconds  # every step takes all that it may
        assert seconds > 0 or job.side != "gpu"
        assert not job.quick and (settings.get("JAX_PLATFORMS") == "cpu") == (job.side in ("cpu", "c"))
        if trouble := troubles.get(job.function.partition(":")[2]):
            raise trouble
        return {"draws_per_second": 600.0 if job.side == "gpu" else 4.0}

    path = tmp_path / "gpu.json"
    monkeypatch.setattr(command, "run_fresh", pretend)
    monkeypatch.setattr(command.time, "monotonic", lambda: clock[0])
    assert main(["gpu", "--out", str(tmp_path)]) == 1
    assert saved == list(range(len(command.SMALL))) and clock[0] <= command.SECONDS + 1e-6 < 480
    printed, table = capsys.readouterr().out, (tmp_path / "gpu.md").read_text()
    for text in ["failed: its process", "skipped: it needs more", "overran: it", "GPU / C, one core = 150"]:
        assert text in printed and text in table
    assert main(["gpu", "galaxy", "covariates", "--out", str(tmp_path)]) == 0
    before, clock[0] = path.read_text(), 0.0
    assert main(["gpu", "long", "--out", str(tmp_path)]) == 0
    assert clock[0] <= command.SECONDS + 1e-6 and path.read_text() == before
    assert "GPU / GPU, one graph = 150" in (tmp_path / "gpu-long.md").read_text()


def run_command(out, *cases, hidden=()):
    """On the CPU. The `hidden` libraries are missing in every process that it starts."""
    (out / "sitecustomize.py").write_text(f"import sys; sys.modules.update(dict.fromkeys({hidden!r}))")
    arguments = [
        "-m",
        "benchmarks",
        "gpu",
        *cases,
        "--seconds",
        "3000",
        "--out",
        out,
    ]  # the machine may be busy
    environment, root = (
        os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": str(out)},
        Path(__file__).parents[1],
    )
    done = subprocess.run(
        [sys.executable, *arguments], env=environment, cwd=root, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "There is no GPU here" in done.stdout
    (results,) = out.glob("*.json")
    return {(step["case"], step["side"]): step for step in json.loads(results.read_text())["steps"]}


@pytest.mark.slow
def test_on_a_bare_machine_the_main_job_matches_the_exact_answer(tmp_path):
    hidden = "blackjax", "h5netcdf", "platformdirs"
    steps = run_command(tmp_path, "galaxy", "covariates", "study", hidden=hidden)
    assert "256 chains" in steps["galaxy", "gpu"]["size"]
    assert all(steps["galaxy", side]["is_exact"] for side in ("gpu", "graph", "stored", "cpu"))
    assert steps["galaxy", "stored"]["compilations"] == 0 < steps["galaxy", "gpu"]["compilations"]
    assert all("need blackjax" in step["skipped"] for (case, _), step in steps.items() if case != "galaxy")


@pytest.mark.slow
def test_with_no_gpu_the_other_small_tables_match_the_exact_answers(tmp_path):
    steps = run_command(tmp_path, "columns", "covariates", "study")
    assert steps["columns", "gpu"]["is_exact"] and steps["covariates", "gpu"]["is_exact"]
    assert all(step["draws_per_second"] > 0 for step in steps.values())


@pytest.mark.slow
def test_with_no_gpu_the_long_tables_match_their_truth(tmp_path):
    steps = run_command(tmp_path, "long")
    assert steps["groups", "gpu"]["is_exact"] and steps["groups", "graph"]["is_exact"]
    assert all(step["draws_per_second"] > 0 for step in steps.values())
    assert abs(steps["rows", "gpu"]["gap"]) < 15  # 8 free parameters, so about -4 + χ²₈ / 2
