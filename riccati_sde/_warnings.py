"""The one warning that the package gives."""

import inspect
import os
import warnings

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class SolverWarning(UserWarning):
    """A result needs a second look: it has poles or failed paths, or may miss its accuracy."""


def warn(message: str) -> None:
    """Give a `SolverWarning` that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SolverWarning, stacklevel=level)
