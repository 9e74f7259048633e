"""NumPy and SciPy each bring a BLAS with threads of its own, which spin while the other works.

A solver that alternates between them is many times faster on one thread.
"""

from collections.abc import Callable
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar

from ..._base import single_threaded_blas
from ._terms import Terms

_SIZES = range(20, 1000)  # Fewer states never start the threads, and more gain by them after all.

_Rest = ParamSpec("_Rest")
_Result = TypeVar("_Result")


def on_one_thread(
    solver: Callable[Concatenate[Terms, _Rest], _Result],
) -> Callable[Concatenate[Terms, _Rest], _Result]:
    @wraps(solver)
    def limited(terms: Terms, /, *arguments: _Rest.args, **options: _Rest.kwargs) -> _Result:
        if terms.size not in _SIZES:
            return solver(terms, *arguments, **options)
        with single_threaded_blas(per_thread=False), single_threaded_blas(per_thread=True):
            return solver(terms, *arguments, **options)

    return limited
