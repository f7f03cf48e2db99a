"""The hardware and the versions that figures were measured with."""

import platform
from pathlib import Path

import jax
import numpy as np
import psutil

import dppjax
from benchmarks.job import Figures, Job
from dppjax.machine import n_cores
from dppjax.numerics.platform import local_workers


def describe(job: Job) -> Figures:
    """It is a job, so that the parent process never claims a GPU's memory."""
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return {
        "processor": names[0] if names else platform.processor(),
        "workers": len(local_workers()),
        "cores": n_cores(),
        "memory_gb": psutil.virtual_memory().total / 1e9,
        "platform": jax.default_backend(),
        "devices": [device.device_kind for device in jax.devices()],
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        **{package.__name__: package.__version__ for package in (dppjax, jax, np)},
    }
