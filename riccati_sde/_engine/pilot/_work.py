"""Roughly how long a run takes, from its sizes alone, so that a choice by it is repeatable."""

import math
from typing import NamedTuple

import numpy as np

from ...kernels import LANES
from ...noise import NoiseGrid
from .._model import Model

_CALL_SECONDS = 12e-6  # for one call of a field, with the arithmetic that a step does on its value
_ENTRY_SECONDS = 15e-9  # and for each entry of that value
_INTEGRAL_SECONDS = 2e-9  # for one integral of one sub-step on one path
_TABLE_SECONDS = 10e-6  # for the coefficients of one step, where they vary
_CALLS = {
    "euler-maruyama": 1,
    "milstein": 2,
    "runge-kutta": 4,
    "implicit": 12,
}  # of each field in a step
_MOST_CALLS = 8  # A method with inner steps takes about so many.
_IMPLICIT_SHARE = 3  # times as much, with the linear algebra that follows each call


class TooDear(Exception):
    """A run has done more work than its `Meter` allows."""


class Meter:
    """Counts the calls of fields, since a scheme that halves its steps may make any number."""

    def __init__(self, model: Model, allowed_seconds: float) -> None:
        self.seconds, self._allowed = 0.0, allowed_seconds
        self._share = _IMPLICIT_SHARE if model.scheme.method == "implicit" else 1

    def __call__(self, entries: int) -> None:
        self.seconds += self._share * (_CALL_SECONDS + entries * _ENTRY_SECONDS)
        if self.seconds > self._allowed:
            raise TooDear


class StepCost(NamedTuple):
    """The seconds on one core that all paths share in a step, and those for each path."""

    shared: float
    per_path: float
    runs_python: bool

    def seconds(self, steps: float, paths: int) -> float:
        lanes = paths if self.runs_python else LANES * math.ceil(paths / LANES)
        return steps * (self.shared + lanes * self.per_path)


def step_cost(model: Model, grid: NoiseGrid) -> StepCost:
    """Return the cost of the model's steps, going by the first of `grid`."""
    stepper = model.stepper(grid)
    with np.errstate(all="ignore"):
        plan = stepper.plan(0, 1)
    noise = _INTEGRAL_SECONDS * plan.request.width * grid.sub_steps(plan.request)
    if not stepper.runs_python:
        return StepCost(_TABLE_SECONDS * model.varies, noise + plan.seconds / LANES, False)
    functions = 1 if model.scheme.noise in ("none", "additive") else 1 + min(model.noises, 16)
    calls = (1 + functions) * _CALLS.get(model.scheme.method, _MOST_CALLS)
    entries = math.prod(model.starts.shape)
    return StepCost(calls * _CALL_SECONDS, noise + calls * entries * _ENTRY_SECONDS, True)
