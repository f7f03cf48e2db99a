"""Peers that are written in R."""

import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np


def has_package(name: str) -> bool:
    probe = ["Rscript", "-e", f"library({name})"]
    return bool(shutil.which("Rscript")) and not subprocess.run(probe, capture_output=True).returncode


def in_r(code: str, train: Any, test: Any) -> np.ndarray:
    """Run code that reads the frames `train` and `test`, and leaves numbers in `result`."""
    with TemporaryDirectory() as folder:
        train.to_csv(Path(folder, "train.csv"), index=False)
        test.to_csv(Path(folder, "test.csv"), index=False)
        opening = 'set.seed(1); train <- read.csv("train.csv"); test <- read.csv("test.csv")'
        Path(folder, "peer.R").write_text(f'{opening}\n{code}\nwrite(result, "result.txt", 1)')
        subprocess.run(["Rscript", "peer.R"], cwd=folder, check=True, capture_output=True)
        return np.loadtxt(Path(folder, "result.txt"), ndmin=1)
