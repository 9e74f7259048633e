"""SciPy's adaptive solvers, stepped so that they cross jumps and stop at singularities."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.integrate import DOP853, LSODA

from .._inputs import Array

# A stiff step factorises a dense Jacobian of at most this order, which is about 60 states.
_DENSE_LIMIT = 2016


class Singularity(Exception):
    """The solution overflows, or cannot be continued."""


def solver_class(unknowns: int, banded: bool = False) -> Any:
    return LSODA if banded or unknowns <= _DENSE_LIMIT else DOP853


def adaptive_steps(
    rate: Callable[[float, Array], Array],
    start: Array,
    span: tuple[float, float],
    *,
    varies: bool,
    **options: Any,
) -> Iterator[Any]:
    """Yield the solver after each step. Its time runs from zero to the length of `span`."""
    length = span[1] - span[0]
    method = solver_class(len(start), "lband" in options)
    if method is not LSODA:
        options.pop("jac", None)
    if varies:
        options["max_step"] = length / 200  # Or a short pulse in a coefficient may go unseen.
    hop = 1e-13 * length + 4 * np.spacing(np.abs(span).max())
    elapsed, unknowns, slow = 0.0, start, 0
    stalls: list[float] = []
    solver = method(rate, elapsed, unknowns, length, **options)
    while elapsed < length:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "lsoda")  # Its failures are dealt with below.
            solver.step()
        if not np.abs(solver.y).max() < 1e150:
            raise Singularity
        slow = slow + 1 if solver.t - elapsed <= 1e-15 * elapsed else 0
        if solver.status == "failed" or slow > 20:
            # A jump in a coefficient stalls the solver once; a singularity, again and again.
            stalls.append(elapsed)
            if len(stalls) > 3 and elapsed - stalls[-4] < 1e4 * hop:
                raise Singularity
            solver, slow = method(rate, min(elapsed + hop, length), unknowns, length, **options), 0
        elif solver.t > elapsed:
            yield solver
            elapsed, unknowns = solver.t, solver.y
