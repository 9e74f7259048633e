"""SciPy's adaptive solvers, stepped so that they cross jumps and stop at singularities."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import BDF, LSODA

from ..._base import Array

# Maps (c, right) to an approximate solution x of (I - c Jacobian) x = right.
Resolvent = Callable[[float, Array], Array]


class Singularity(Exception):
    """The solution overflows, or cannot be continued."""


class _MatrixFreeBDF(BDF):
    """SciPy's BDF, with its linear systems handed to a solver that knows their structure.

    Those solves only steer Newton's iteration, so they affect the speed and not the result.
    """

    def __init__(
        self, *problem: Any, resolvent: Callable[[float, Array], Resolvent], **options: Any
    ) -> None:
        size = len(problem[2])
        # With this in the Jacobian's place, entry (0, 1) of I - c Jacobian reveals c.
        marker = sparse.csc_matrix(([-1.0], ([0], [1])), (size, size))
        latest: list[Resolvent] = []

        def linearise(t: float, unknowns: Array) -> Any:
            latest[:] = [resolvent(t, unknowns)]
            return marker

        super().__init__(*problem, jac=linearise, **options)
        self.lu = lambda matrix: matrix[0, 1]
        self.solve_lu = lambda c, right: latest[0](c, right)


def adaptive_steps(
    rate: Callable[[float, Array], Array],
    start: Array,
    span: tuple[float, float],
    *,
    varies: bool,
    decaying: Array | None = None,
    **options: Any,
) -> Iterator[Any]:
    """Yield the solver after each step. Its time runs from zero to the length of `span`.

    The absolute tolerance shrinks in step with the unknowns that the mask `decaying` marks.
    """
    length = span[1] - span[0]
    method = _MatrixFreeBDF if "resolvent" in options else LSODA
    if varies:
        options["max_step"] = length / 200  # Or a short pulse in a coefficient may go unseen.
    hop = 1e-13 * length + 4 * np.spacing(np.abs(span).max())
    elapsed, unknowns, slow = 0.0, start, 0
    followed = 0.0 if decaying is None else np.abs(start[decaying]).max()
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
            if followed and 1e-250 < (size := np.abs(unknowns[decaying]).max()) < 1e-3 * followed:
                options["atol"], followed = options["atol"] * (size / followed), size
                solver = method(rate, elapsed, unknowns, length, **options)
