"""A wide table as the engine sees it: with the factors' scores in place of its numeric responses."""

from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float, Int

from dppjax.data.data import Data
from dppjax.data.names import quote
from dppjax.data.observed import Observed, Seen
from dppjax.data.projection import Projection
from dppjax.errors import InputError

# Beyond FEW_FACTORS, errors in any row make every sweep many times slower. A fitted row then keeps its errors
# only if its scores are NOISIER times as noisy as the median row's. The components absorb the other errors.
FEW_FACTORS, NOISIER = 4, 2.0
_DIGITS = 10  # scores are rounded, so that equal rows stay tied whatever the order of the sums


def check_exact(observed: Observed, names: tuple[str, ...]) -> None:
    is_inexact = (observed.is_interval | observed.has_error).any(axis=0)
    if is_inexact.any():
        raise InputError(
            f"The response {quote(names[is_inexact.argmax()])} has limits, ratings or errors, which a model "
            "with factors cannot use. Pass its values as plain numbers, or blank the cells beyond a limit."
        )


class Reduced(Data):
    """`_given` is the user's table. New rows come in its columns, and `_see` returns their scores."""

    _projection: ClassVar[Projection]

    @classmethod
    def of(cls, given: Data, projection: Projection) -> "Reduced":
        data, q = cls.__new__(cls), projection.n_factors
        names = tuple(f"factor {j + 1}" for j in range(q))
        vars(data).update(vars(given), _wide=given, _projection=projection, y_names=names)
        seen, log_rest = data._project(given._seen)
        observed = Observed.of(seen, q, len(given.categories))
        if (errors := observed.errors) is not None and q > FEW_FACTORS:
            noise = 1 + np.einsum("rij,ij->r", errors, np.linalg.inv(projection.score_noise)) / q
            errors = errors * (noise > NOISIER * np.median(noise))[:, None, None]
            seen = observed._replace(errors=errors if errors.any() else None).packed()
        data._hold(_seen=seen, _held_log_rest=log_rest)
        return data

    @property
    def _given(self) -> Data:
        return vars(self)["_wide"]

    @property
    def _log_rest(self) -> Float[np.ndarray, " n"]:
        return vars(self)["_held_log_rest"]

    def _rows(self, index: np.ndarray, counts: Int[np.ndarray, " chosen"]) -> Data:
        data = super()._rows(index, counts)
        vars(data).update(_wide=self._given._rows(index, counts))
        data._hold(_held_log_rest=self._log_rest[index])
        return data

    def _see(self, new: Any, partial: bool = False) -> Seen:
        return self._project(self._given._see(new, partial))[0]

    def _project(self, seen: Seen) -> tuple[Seen, Float[np.ndarray, " row"]]:
        observed = Observed.of(seen, self._given.d, len(self.categories))
        check_exact(observed, self._given.y_names)
        scores, errors, log_rest = self._projection.project(observed.y)
        exact = np.zeros(scores.shape)
        return Observed(scores.round(_DIGITS), observed.codes, exact, exact, errors).packed(), log_rest

    def __reduce__(self) -> tuple[Any, ...]:
        return Reduced.of, (self._given, self._projection)
