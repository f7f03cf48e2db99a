import os
from pathlib import Path

# Compiling takes most of the tests' time, and several files need the same programs.
CACHE = Path(__file__).parent.parent / ".jax_cache"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(CACHE))
os.environ["DPPJAX_CACHE"] = str(CACHE / "dppjax")  # never the user's own store
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or a test's child would find a GPU full
os.environ.setdefault("MPLBACKEND", "Agg")
