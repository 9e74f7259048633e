"""Choosing the number of steps for a tolerance, from a small pilot run."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._distances import euclidean_distance, subspace_distance
from ._problem import Problem
from ._stepping._run import Run
from .noise import Brownian
from .noise._brownian import SharedBrownian
from .noise._grid import as_save_times, fewest_steps_through
from .schemes import Analysis

MAX_STEPS = 10**7
SMALLEST_TOLERANCE = 1e-13
# The pilot aims below the tolerance, because a few hundred paths miss the rare large errors.
_AIM, _ACCEPTED, _WASTEFUL = 0.5, 0.7, 0.15
_PILOT_PATHS, _PILOT_ENTRIES = 512, 1 << 15
_PILOT_STEPS = 1 << 14  # on the finer of its two grids; beyond that it extrapolates
_CONDITIONAL_SUB_STEPS = 1 << 18
_LEAST_FINE_STEPS = 64
_MAX_GROWTH = 4


@dataclass(frozen=True)
class Estimate:
    """The error at some number of steps, and the power with which it falls."""

    steps: int
    error: float
    rate: float

    def at(self, steps: int) -> float:
        return self.error * (self.steps / steps) ** self.rate

    def steps_for(self, error: float) -> float:
        return self.steps * (self.error / error) ** (1 / self.rate)


def choose_steps(
    problem: Problem,
    scheme: Analysis,
    tol: float,
    save: Any,
    seed: int,
    noise: Brownian | None,
    threads: int | None,
) -> tuple[int, float]:
    """Return the number of steps, and the root-mean-square error to expect at the end time."""
    unit = 1 if isinstance(save, str) else fewest_steps_through(as_save_times(save), problem.span)
    if unit is None:
        raise ValueError(
            f"With tol, the times in save must lie on a grid of at most {MAX_STEPS:,} equal steps, "
            "since nothing is interpolated. Round them, or use np.linspace."
        )
    pilot = _Pilot(problem, scheme, seed, "sampled" if noise is None else noise.areas, threads)
    estimate = _search(pilot.error, max(tol, SMALLEST_TOLERANCE), scheme.order, pilot.steps)
    limit = MAX_STEPS if noise is None else noise._grid(problem.span, None).steps
    reachable = max(estimate.at(limit) / _ACCEPTED, SMALLEST_TOLERANCE)
    if not reachable <= tol:
        raise ValueError(_out_of_reach(tol, reachable, limit, noise is not None))
    wanted = estimate.steps
    if estimate.error > _ACCEPTED * tol:
        wanted = min(math.ceil(estimate.steps_for(_AIM * tol)), limit)
    steps = unit * -(-wanted // unit)
    if noise is not None:
        small = [n for n in range(1, math.isqrt(limit) + 1) if limit % n == 0]
        divisors = (*small, *(limit // n for n in small))
        steps = min((n for n in divisors if n >= wanted and n % unit == 0), default=limit)
    return steps, estimate.at(steps)


def _search(error_at: Callable[[int], float], tol: float, order: float, allowed: range) -> Estimate:
    """Refine until the error is met, or until the pilot has reached its finest grid."""
    latest = Estimate(allowed.start, error_at(allowed.start), order)
    coarser, history = latest, [latest]
    while latest.error > _ACCEPTED * tol and latest.steps < allowed.stop:
        wanted = min(latest.steps_for(_AIM * tol), _MAX_GROWTH * latest.steps, allowed.stop)
        coarser, steps = latest, math.ceil(wanted)
        latest = Estimate(steps, error_at(steps), order)
        history.append(latest)
    if latest.error > _ACCEPTED * tol:
        # Rough coefficients converge more slowly than the scheme's order.
        earlier = next((e for e in history[::-1] if 8 * e.steps <= latest.steps), history[0])
        rate = math.log(earlier.error / latest.error) / math.log(latest.steps / earlier.steps)
        return replace(latest, rate=order if rate > 0.9 * order else max(1e-3, rate))
    while latest.error < _WASTEFUL * tol and latest.steps > 1.2 * coarser.steps + 1:
        steps = round(math.sqrt(coarser.steps * latest.steps))
        middle = Estimate(steps, error_at(steps), order)
        coarser, latest = (middle, latest) if middle.error > _ACCEPTED * tol else (coarser, middle)
    return latest


def _out_of_reach(tol: float, reachable: float, limit: int, is_given_noise: bool) -> str:
    if not reachable < np.inf:
        return (
            f"tol={tol:g} is out of reach, as is any other: the pilot's paths overflow or fail on "
            "every grid. Pass steps= to see where."
        )
    bound = f"the {limit:,} steps " + ("that the noise has" if is_given_noise else "allowed")
    cause = "rounding" if reachable == SMALLEST_TOLERANCE else bound
    return f"tol={tol:g} is out of reach. With {cause}, tol={1.1 * reachable:.1e} can be reached."


class _Pilot:
    """Solves a few paths on a grid and on the same grid halved some times, and compares them."""

    def __init__(
        self, problem: Problem, scheme: Analysis, seed: int, areas: str, threads: int | None
    ) -> None:
        system, starts = problem.system, problem.initial.values
        affordable = max(16, _PILOT_ENTRIES // (system.size * system.shape[1]))
        self._paths = min(
            _PILOT_PATHS, affordable, len(starts) if scheme.noise == "none" else 2**32
        )
        if len(starts) > 1:
            spread = np.linspace(0, len(starts) - 1, self._paths).round().astype(int)
            problem = replace(problem, initial=replace(problem.initial, values=starts[spread]))
        self._problem, self._scheme, self._seed, self._threads = problem, scheme, seed, threads
        self._areas = areas if scheme.noise == "general" else "sampled"
        self._ratio = {0.5: 16, 1.0: 8}.get(scheme.order, 4)
        finest = _PILOT_STEPS
        if self._areas == "conditional":
            finest = min(finest, round(_CONDITIONAL_SUB_STEPS ** (0.5 / scheme.order)))
        self.steps = range(1, finest // self._ratio)

    def error(self, steps: int) -> float:
        if self._scheme.noise == "none":  # A single error may be small by accident.
            return max(self._measure(steps), self._measure(steps + 1))
        return self._measure(steps)

    def _measure(self, steps: int) -> float:
        problem, fine_steps = self._problem, steps * self._ratio
        # On two coarse grids, both runs could miss a feature of the coefficients.
        while problem.system.varies and fine_steps < _LEAST_FINE_STEPS:
            fine_steps *= 2
        kind = SharedBrownian if self._areas == "sampled" else Brownian
        ends = []
        for count in (steps, fine_steps):
            # Conditional areas converge on the seed's own path, each grid with its own sub-steps.
            finest = fine_steps if self._areas == "sampled" else count
            options = {"paths": self._paths, "seed": self._seed, "areas": self._areas}
            noise = kind(problem.system.noises, problem.span, finest, **options)  # type: ignore[arg-type]
            job = problem.job(self._scheme, noise._grid(problem.span, count))
            run = Run(job, range(self._paths)).execute(self._threads, progress=False)
            ends.append(run.arrays["values"][:, 0])
        coarse, fine = ends
        if problem.system.is_riccati:
            distances = subspace_distance(coarse, fine)
        else:
            size = max(1.0, _root_mean_square(euclidean_distance(fine, np.zeros(1))))
            distances = euclidean_distance(coarse, fine) / size
        # A direct scheme loses the paths with poles on every grid, and flags them.
        lost = np.isnan(distances) & np.isfinite(fine).all(axis=(1, 2))
        if lost.mean() > 0.01 or np.isnan(distances).all():
            return np.inf
        return _root_mean_square(distances) / (1 - self._ratio**-self._scheme.order)


def _root_mean_square(values: Any) -> float:
    values = values[~np.isnan(values)]
    return math.hypot(*values.tolist()) / math.sqrt(max(len(values), 1))
