import os
from pathlib import Path

# Compiling takes most of the tests' time, and several files need the same programs.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent.parent / ".jax_cache"))
os.environ.setdefault("MPLBACKEND", "Agg")
