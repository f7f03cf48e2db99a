import os
from pathlib import Path

import pytest

# Compiling takes most of the tests' time, and several files need the same programs.
CACHE = Path(__file__).parent.parent / ".jax_cache"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(CACHE))
os.environ["DPPJAX_CACHE"] = str(CACHE / "dppjax")  # never the user's own store
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or a test's child would find a GPU full
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="module")
def no_subsamples():
    """The groups are then those of a run's own draws, such as draws that a test has written down."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dppjax.posterior.grouping.ladder.SIZES", (10**9,))
        yield
