"""A machine with no network may lack a dependency that a plain fit does not need."""

import sys

import numpy as np
import pytest

import dppjax
from dppjax import Data


@pytest.mark.parametrize(
    ("package", "call"),
    [
        ("h5netcdf", lambda: dppjax.run_chains(0, np.arange(9.0), checkpoint="fit.nc")),
        ("blackjax", lambda: dppjax.sampler(np.arange(9.0))),
        ("blackjax", lambda: dppjax.run_chains(0, Data(np.arange(9.0) ** 2, np.arange(9.0)), capacity=3)),
    ],
)
def test_a_missing_library_is_named_before_any_sampling(package, call, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name in [package, *(name for name in sys.modules if name.startswith(f"{package}."))]:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ModuleNotFoundError, match=f"needs {package}. Install it: pip install {package}"):
        call()
