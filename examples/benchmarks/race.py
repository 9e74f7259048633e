"""Time to a given accuracy. All errors are measured on the same Wiener paths."""

import math
import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
from timing import Row, best_time

import riccati_sde as rs

warnings.simplefilter("ignore", rs.SolverWarning)  # Poles are expected.


def end_state(case, **options):
    result = rs.solve(case.equation, case.initial, (0, 1), save="end", **options)
    return result["u" if "u" in result else "y"].values[:, 0]


class Ours:
    def __init__(self, method="auto", order=1.5, areas="sampled"):
        self.name = "riccati_sde" + f" {method}" * (method != "auto")
        self.name += f", {areas} areas" * (areas != "sampled")
        self.order, self.scheme, self.areas = order or 1, {"method": method, "order": order}, areas

    def seconds(self, case, steps, paths):
        noise = rs.Brownian(case.noises, (0, 1), steps, paths=paths, seed=1, areas=self.areas)
        return best_time(lambda: end_state(case, noise=noise, **self.scheme), patience=2)


class Finish(NamedTuple):
    seconds: float
    name: str
    steps: int
    is_extrapolated: bool

    def row(self):
        note = ", extrapolated" * self.is_extrapolated
        return Row(f"- {self.name}", f"{self.seconds:.3g} s, {self.steps:,} steps{note}")


def verdict(case, ours, others, target):
    best = min(others)
    ratio = best.seconds / ours.seconds
    measured = f"{ratio:,.{int(ratio < 100)}f} times faster than {best.name}"
    return Row(case, measured, f"{target} times" if target > 1 else "faster", bool(ratio >= target))


def median_error(errors, sizes):
    return np.median(np.nan_to_num(errors, nan=np.inf))


def relative_median_error(errors, sizes):
    return median_error(errors / sizes, sizes)


def relative_l2_error(errors, sizes):
    return np.linalg.norm(errors) / np.linalg.norm(sizes)


def _norms(values):
    return np.linalg.norm(values.reshape(len(values), -1), axis=1)


class Track:
    """A seed's paths, the reference solution on them, and a measure of error.

    Noises that do not commute are observed on a fine grid, so that all solvers share the areas.
    """

    def __init__(self, case, measure, paths, intervals=8192):
        self.case, self._measure, d = case, measure, case.noises
        self._noise = rs.Brownian(d, (0, 1), intervals, paths=paths, seed=0)
        # The states are W and its time integral, which Magnus takes exactly.
        integrator = rs.LinearSDE(np.eye(2 * d, k=-d), diffusion_offsets=np.eye(d, 2 * d))
        run = rs.solve(integrator, np.zeros(2 * d), (0, 1), noise=self._noise)
        self._W, self._J = np.split(run.y.values, 2, axis=2)
        if rs.analyze(case.equation, initial=case.initial).noise == "general":
            self._noise = rs.ObservedPath(run.time, self._W)
        self.error = cache(self._error)
        self._reference = end_state(case, noise=self._noise, steps=intervals // 4)

    def _error(self, runner, steps):
        if isinstance(runner, Ours):
            end = end_state(self.case, noise=self._noise, steps=steps, **runner.scheme)
        else:
            end = runner.end(self.case, *self._integrals(steps))
        with np.errstate(over="ignore"):  # Direct schemes overflow at poles.
            errors = _norms(end.reshape(self._reference.shape) - self._reference)
        return self._measure(errors, _norms(self._reference))

    def race(self, runner, target, paths, most=512):
        """Double the steps until the target is passed, and interpolate between the last two.

        Beyond `most` steps, the error is extrapolated along the order, and so is the time.
        """
        steps, errors = 1, [np.inf]
        while not errors[-1] <= target and steps < most:
            steps *= 2
            errors.append(self.error(runner, steps))
        is_bracketed = errors[-1] <= target and errors[-2] < 16 * errors[-1]
        order = math.log2(errors[-2] / errors[-1]) if is_bracketed else runner.order
        order = order if is_bracketed or errors[-1] > target else 4
        steps = math.ceil(steps * (errors[-1] / target) ** (1 / order))
        timed = min(steps, most)
        seconds = runner.seconds(self.case, timed, paths) * steps / timed
        return Finish(seconds, runner.name, steps, timed < steps)

    def contest(self, runners, target, paths, most=512, rounds=2):
        """Race all; then time the first and its best rival in turns, as the machine drifts."""
        finishes = [self.race(runner, target, paths, most) for runner in runners]
        others = [n for n, runner in enumerate(runners) if not isinstance(runner, Ours)]
        for n in [0, min(others, key=finishes.__getitem__)] * rounds:
            if not finishes[n].is_extrapolated:
                seconds = runners[n].seconds(self.case, finishes[n].steps, paths)
                finishes[n] = min(finishes[n], finishes[n]._replace(seconds=seconds))
        return finishes

    def _integrals(self, steps):
        nodes, (paths, _, d) = np.s_[:, :: (self._W.shape[1] - 1) // steps], self._W.shape
        W = np.diff(self._W[nodes], axis=1)
        H = steps * np.diff(self._J[nodes], axis=1) - self._W[nodes][:, :-1] - W / 2
        dW = np.diff(self._W, axis=1).reshape(paths, steps, -1, d)
        J = (dW.cumsum(axis=2) - dW / 2).swapaxes(2, 3) @ dW
        return W, H, (J - J.swapaxes(2, 3)) / 2
