"""The one warning that the package gives, and the remarks that it is made of."""

import inspect
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
_is_withheld = ContextVar("is_withheld", default=False)


class SolverWarning(UserWarning):
    """A result needs a second look: it has poles or failed paths, or may miss its accuracy."""


class Remark(NamedTuple):
    """A warning about a run, as data. The front end that reports it chooses the words."""

    kind: str
    facts: Mapping[str, object]


def warn(message: str) -> None:
    """Give a `SolverWarning` that points at the user's own line."""
    if _is_withheld.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SolverWarning, stacklevel=level)


@contextmanager
def withheld() -> Iterator[None]:
    """Keep an inner call quiet, in this thread alone, where the caller reports in its own terms."""
    token = _is_withheld.set(True)
    try:
        yield
    finally:
        _is_withheld.reset(token)
