"""The notebook for a rented GPU, on the CPU and with token runs."""

import json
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
    names |= {"TESTS": "tests/numerics/test_sums.py", "BENCHMARKS": "default --quick", "OUT": str(tmp_path)}
    for source in rest:
        exec(source, names)
    printed = capsys.readouterr().out
    assert " passed in " in printed and "| default: cold_seconds | " in printed
