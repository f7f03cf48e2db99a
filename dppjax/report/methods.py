"""Turn a function of answers into a method of `Fit`, with its own signature and help."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

from dppjax.posterior.answers import Answers
from dppjax.posterior.grouping.cut import SEPARATION, Cut

P = ParamSpec("P")
T = TypeVar("T")


def method(report: Callable[Concatenate[Answers, P], T]) -> Callable[Concatenate[Any, P], T]:
    return wraps(report)(lambda fit, /, *arguments, **options: report(fit._answers, *arguments, **options))


def with_cut(report: Callable[Concatenate[Answers, P], T]) -> Callable[..., T]:
    """As `method`, for a function that shows groups. It gains the arguments that choose them."""

    def call(
        fit: Any,
        /,
        *arguments: Any,
        n_groups: int | None = None,
        separation: float = SEPARATION,
        sample_size: int | None = None,
        **options: Any,
    ) -> T:
        return report(fit._answers.at_cut(Cut.of(separation, n_groups, sample_size)), *arguments, **options)

    own, added = inspect.signature(report), inspect.signature(call).parameters
    signature = own.replace(parameters=[*own.parameters.values(), *(added[name] for name in Cut().options)])
    wraps(report)(call).__signature__ = signature  # type: ignore[attr-defined]
    choice = "`n_groups`, `separation` and `sample_size` choose the groups, as in `groups`."
    call.__doc__ = f"{inspect.getdoc(report)}\n\n{choice}"
    return call
