"""The errors and warnings that dppjax raises."""

import os
import sys
import warnings
from contextvars import ContextVar
from importlib import import_module
from types import ModuleType

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class InputError(ValueError):
    """Data, a prior, an option or a file cannot be used. The message names the cause and the remedy."""


class DppjaxWarning(UserWarning):
    """The base of every warning from dppjax."""


class CapacityWarning(DppjaxWarning):
    """Chains reached the largest number of components that they had room for."""


class ConvergenceWarning(DppjaxWarning):
    """The chains disagree, or their draws are too few to trust."""


class DataWarning(DppjaxWarning):
    """Something in the data is likely to distort the answer."""


# What a failed check is raised as. The estimator sets a subclass that scikit-learn's filters know too.
unconverged_kind = ContextVar("unconverged_kind", default=ConvergenceWarning)


def library(name: str, purpose: str) -> ModuleType:
    """Import a dependency that only some work needs, and that a machine with no network may lack."""
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        package = (error.name or name).partition(".")[0]
        remedy = f"Install it: pip install {package.replace('_', '-')}"
        raise ModuleNotFoundError(f"{purpose} needs {package}. {remedy}", name=package) from None


def warn(message: str, category: type[DppjaxWarning] = DppjaxWarning) -> None:
    """Warn at the first line outside the package, which is the one that the user can change."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        level, frame = level + 1, frame.f_back
    kind = unconverged_kind.get() if category is ConvergenceWarning else category
    warnings.warn(message, kind, stacklevel=level)
