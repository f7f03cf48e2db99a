"""The notebook for a rented GPU, on the CPU and with one case."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.slow
def test_it_checks_measures_and_prints_a_table(tmp_path, monkeypatch, capsys):
    cells = json.loads((EXAMPLES / "gpu.ipynb").read_text())["cells"]
    settings, *rest = ("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    monkeypatch.chdir(EXAMPLES)
    monkeypatch.setattr("shutil.which", lambda name: None)
    monkeypatch.setenv("VENV", sys.prefix)
    exec(settings, names := {})
    names |= {"TESTS": "tests/numerics/test_sums.py", "CASES": "galaxy", "OUT": str(tmp_path)}
    for source in rest:
        exec(source, names)
    printed = capsys.readouterr().out
    assert " passed in " in printed and "| galaxy | CPU | 82 rows, 256 chains | " in printed


@pytest.mark.slow
def test_verifying_a_gpu_fails_where_jax_runs_on_the_cpu(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    command = ["make", "verify", "DEVICE=cuda", f"VENV={sys.prefix}", "DEV_READY="]  # which installs nothing
    made = subprocess.run(command, cwd=EXAMPLES.parent, capture_output=True, text=True)
    assert made.returncode and "JAX runs on the CPU" in made.stdout
