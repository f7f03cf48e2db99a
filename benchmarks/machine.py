"""The hardware and the versions that figures were measured with."""

import platform
from importlib.metadata import version
from pathlib import Path

import jax
import psutil

from benchmarks.job import Figures, Job
from dppjax.numerics.platform import local_workers


def describe(job: Job) -> Figures:
    """It is a job, so that the parent process never claims a GPU's memory."""
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return {
        "processor": names[0] if names else platform.processor(),
        "workers": len(local_workers()),
        "memory_gb": psutil.virtual_memory().total / 1e9,
        "devices": [device.device_kind for device in jax.devices()],
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        **{package: version(package) for package in ("dppjax", "jax", "numpy")},
    }
