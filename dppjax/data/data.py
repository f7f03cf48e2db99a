"""A checked response with its covariates."""

from typing import Any

import numpy as np

from dppjax.errors import InputError


def _matrix(values: Any, argument: str) -> np.ndarray:
    array = np.array(values, dtype=np.float64)
    if array.ndim not in (1, 2) or len(array) == 0:
        raise InputError(f"{argument} has shape {array.shape}. Pass shape (n,) or (n, columns).")
    if not np.isfinite(array).all():
        raise InputError(f"{argument} has missing or infinite values. Remove those rows.")
    array = array[:, None] if array.ndim == 1 else array
    array.flags.writeable = False
    return array


class Data:
    """A response `y` and optional covariates `x`, checked and copied."""

    def __init__(self, y: Any, x: Any = None, *, missing: str = "error") -> None:
        self.response = _matrix(y, "y")
        self.n, self.d = self.response.shape
        self.y = self.response[:, 0] if self.d == 1 else self.response
        self.x = np.empty((self.n, 0)) if x is None else _matrix(x, "x")
        if len(self.x) != self.n:
            raise InputError(f"y has {self.n} rows but x has {len(self.x)}. Pass one row of x for each of y.")
        self.y_names = ("y",) if self.d == 1 else tuple(f"y{j}" for j in range(self.d))
        self.x_names = tuple(f"x{j}" for j in range(self.x.shape[1]))
        self.kept = np.ones(self.n, bool)
        self.row_labels = np.arange(self.n)

    def align(self, values: Any, fill: Any) -> np.ndarray:
        return np.array(values)

    def columns(self, selectors: Any = None) -> tuple[int, ...]:
        if selectors is None:
            return tuple(range(len(self.x_names)))
        return tuple(self.x_names.index(s) if isinstance(s, str) else int(s) for s in selectors)

    def encode(self, new_x: Any) -> np.ndarray:
        return np.array(new_x, dtype=np.float64).reshape(-1, len(self.x_names))

    def encode_response(self, new: Any) -> np.ndarray:
        return np.array(new, dtype=np.float64).reshape(-1, self.d)

    def to_record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return {}, {"y": self.response, "x": self.x}

    @classmethod
    def from_record(cls, meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Data":
        return cls(arrays["y"], arrays["x"])


def as_data(obj: Any) -> Data:
    """`obj` itself if it is a Data, and otherwise a Data with `obj` as its response."""
    return obj if isinstance(obj, Data) else Data(obj)
