"""What a measurement is told, and how it is run in a process of its own. Nothing here imports JAX."""

import json
import os
import subprocess
import sys
import time
from dataclasses import asdict, dataclass, replace
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

Figures = dict[str, Any]


class Unavailable(Exception):
    """This measurement needs something that the machine lacks."""


@dataclass(frozen=True)
class Job:
    function: str  # "module:name", which takes the job and returns figures
    quick: bool = False
    path: str = ""  # of the data file
    baseline: str | None = None
    panel: str = ""  # a folder of labelled tables
    against: str = ""  # an earlier checkout
    label_pass: str | None = None  # the command that times a compiled pass over many rows
    cores: list[int] | None = None  # to pin the process to, counted among those allowed
    n: int = 0
    side: str = ""  # what the GPU command runs it on
    launched: float = 0.0  # the clock just before the process began

    def lengths(self, **full: int) -> dict[str, Any]:
        """Arguments of `run_chains`: those given, or a token run in quick mode."""
        return {"progress": False} | ({"n_chains": 8, "n_warmup": 20, "n_draws": 20} if self.quick else full)

    def age(self) -> float:
        """Seconds since launch, so with Python's start and the imports."""
        return time.time() - self.launched


def run_fresh(job: Job, seconds: float | None = None, settings: dict[str, str] | None = None) -> Figures:
    """A new process has compiled nothing, and its peak memory is the job's own.

    Args:
        seconds: After which the process is killed.
        settings: Variables of its environment.
    """
    environment = dict(os.environ)
    if not job.quick:
        environment |= {"JAX_ENABLE_COMPILATION_CACHE": "false", "DPPJAX_CACHE": "off"}
    environment |= settings or {}
    with TemporaryDirectory() as folder:
        out = Path(folder, "figures.json")
        message = json.dumps(asdict(replace(job, launched=time.time())))
        command = [sys.executable, "-m", __name__, message, str(out)]
        subprocess.run(command, cwd=Path(__file__).parents[1], env=environment, timeout=seconds, check=True)
        figures = json.loads(out.read_text())
    if "unavailable" in figures:
        raise Unavailable(figures["unavailable"])
    return figures


def _work(message: str, out: str) -> None:
    job = Job(**json.loads(message))
    try:
        if job.cores is not None:
            _pin(job.cores)  # before any library sizes its thread pool
        module, name = job.function.split(":")
        figures = getattr(import_module(module), name)(job)
    except Unavailable as reason:
        figures = {"unavailable": str(reason)}
    Path(out).write_text(json.dumps(figures, default=lambda value: value.tolist()))


def _pin(cores: list[int]) -> None:
    if not hasattr(os, "sched_setaffinity") or len(allowed := sorted(os.sched_getaffinity(0))) <= max(cores):
        raise Unavailable(f"this system cannot pin a process to {max(cores) + 1} cores")
    os.sched_setaffinity(0, [allowed[core] for core in cores])


if __name__ == "__main__":
    # By its proper name, so that there is one `Unavailable` class.
    import_module("benchmarks.job")._work(*sys.argv[1:])
