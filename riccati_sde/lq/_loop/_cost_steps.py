"""The steps that the cost needs when `tol` chooses them.

The engine measures x at the end, which one step may give exactly. The cost is a sum over all
of the steps, so it has a small pilot run of its own.
"""

import math
from typing import Any

import numpy as np

from ..._base import Array
from ..._problem import as_problem
from ..._stepping._cost import Cost
from ..._stepping._run import Run
from ...equations import LinearSDE
from ...noise import Brownian
from ...schemes._selection import select

# On a rough path the sum converges at order 1 only, so more digits would be very dear.
_LEAST_TOLERANCE = 1e-3
_MOST_STEPS = 1 << 12  # on the coarser grid; beyond that it extrapolates, by a bounded factor
_MOST_GROWTH = 16
_LEAST_FINE_STEPS = 256  # On two coarse grids, both runs could miss a feature of the weights.
_PATHS = 64


class CostPilot:
    """Sums the cost of a few paths on a grid and on a finer one, and compares them."""

    def __init__(
        self,
        equation: LinearSDE,
        starts: Any,
        span: tuple[float, float],
        cost: Cost,
        options: dict[str, Any],
    ) -> None:
        if starts.ndim == 2:
            starts = starts[np.linspace(0, len(starts) - 1, _PATHS).round().astype(int)]
        self._problem, self._cost = as_problem(equation, starts, span), cost
        self._scheme = select(self._problem.system, options["method"], options["order"])
        self._tol, self._threads = max(float(options["tol"]), _LEAST_TOLERANCE), options["threads"]
        weight = cost.running(span[0]) if callable(cost.running) else cost.running
        # On the reference itself, the cost is only what rounding leaves of reference' Q reference.
        self._rounding = 1e-13 * (weight[-1, -1] * (span[1] - span[0]) + cost.terminal[-1, -1])

    def refine(self, steps: int) -> tuple[int, bool]:
        """Multiply `steps` until the cost is accurate, and tell whether it fell short of that."""
        while steps <= _MOST_STEPS:
            excess = self._excess(steps)
            if not excess > 1:  # NaN stands for failed paths, which the run itself reports.
                break
            if 2 * steps > _MOST_STEPS:
                if excess > _MOST_GROWTH:
                    return steps, True
                return steps * math.ceil(excess), False
            steps *= 4 if excess > 8 and 4 * steps <= _MOST_STEPS else 2
        return steps, False

    def _excess(self, steps: int) -> float:
        """Return the root-mean-square error of the cost, over the error that is allowed."""
        problem, fine_steps = self._problem, steps * max(4, math.ceil(_LEAST_FINE_STEPS / steps))
        noise = Brownian(problem.system.noises, problem.span, fine_steps, paths=_PATHS, seed=0)
        coarse, fine = (self._costs(noise, count) for count in (steps, fine_steps))
        with np.errstate(all="ignore"):
            allowed = 0.7 * self._tol * np.hypot.reduce(fine) + _PATHS * abs(self._rounding)
            return float(np.hypot.reduce(coarse - fine) / allowed)

    def _costs(self, noise: Brownian, steps: int) -> Array:
        grid = noise._grid(self._problem.span, steps)
        job = self._problem.job(self._scheme, grid, cost=self._cost)
        return Run(job, range(_PATHS)).execute(self._threads, progress=False).arrays["cost"]
