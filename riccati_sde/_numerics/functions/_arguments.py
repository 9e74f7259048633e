"""What a user's function takes, and whether it makes any use of the time."""

import inspect
from collections.abc import Callable
from typing import NoReturn, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

Function: TypeAlias = Callable[..., ArrayLike]

_STATE_NAMES = frozenset(["u", "x", "y", "U", "X", "Y", "P", "state"])


def takes_factor(value: object) -> bool:
    """Tell a function of (t, y) from a function of t by the arguments that it requires."""
    if not callable(value):
        return False
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return False
    required = [p for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    return len(required) >= 2


def uses_time(function: Function, y: ArrayLike) -> bool:
    """Tell whether function(t, y) makes any use of t."""
    try:
        with np.errstate(all="ignore"):
            return np.asarray(function(_NoTime(), y)).dtype.kind not in "biufc"
    except Exception:
        return True


def require_one_argument(function: Function, name: str) -> None:
    try:
        inspect.signature(function).bind(0.0)
    except ValueError:  # Some compiled functions have no signature.
        pass
    except TypeError as error:
        raise TypeError(f"{name} must be an array or a function of t alone: {error}.") from None


def note_on_argument(function: Function, name: str) -> str | None:
    """Say so if a function of the time alone seems to expect the state."""
    try:
        first, *_ = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return None
    if first not in _STATE_NAMES or takes_factor(function) or not inspect.isfunction(function):
        return None
    # A library's own function, like np.cos, calls any argument x.
    if first == "x" and function.__name__ != "<lambda>":
        return None
    return (
        f"{name} is a function of {first!r}, but it is called with the time, not with the state. "
        "If that is meant, name its argument t."
    )


class _NoTime:
    """Stands in for t, so that a function which makes any use of it fails."""

    def _refuse(self, *_: object) -> NoReturn:
        raise TypeError("this function depends on time")

    __eq__ = __ne__ = __bool__ = __hash__ = __array__ = __repr__ = _refuse
