"""Equations with NumPy fields, against torchsde and diffrax at equal accuracy."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import torch
from cases import Case
from peers import Diffrax, Torchsde
from race import Ours, Track, relative_l2_error, verdict
from timing import Row

import riccati_sde as rs

PATHS = 10_000


class Problem(NamedTuple):
    """The fields take an array library and y. `ito` is the drift in Ito's sense, for `srk`."""

    drift: Callable
    diffusions: list[Callable]
    initial: list[float]
    error: float
    ito: Callable | None = None
    diagonal: Callable | None = None

    def case(self):
        a, *b = (lambda t, y, f=f: f(np, y) for f in (self.drift, *self.diffusions))
        return Case(
            rs.SDE(a, b, calculus="stratonovich"),
            np.array(self.initial),
            lambda y, times: self.drift(jnp, y),
            lambda y, times: [f(jnp, y) for f in self.diffusions],
            len(b),
        )

    def for_torch(self, case):
        class Equation:
            noise_type = "diagonal" if self.ito else "general"
            sde_type = "ito" if self.ito else "stratonovich"

            def f(_, t, y):
                return (self.ito or self.drift)(torch, y)

            def g(_, t, y):
                if self.ito:
                    return self.diagonal(y)
                return torch.stack([f(torch, y) for f in self.diffusions], -1)

        return Equation()


def competition(xp, y):
    a, b, c = y[..., 0], y[..., 1], y[..., 2]
    return y * (1 - y) - xp.stack([a * b, b * c, c * a], -1)


def one_species(i, xp, y):
    return xp.stack([y[..., k] * (0.5 * (k == i)) for k in range(3)], -1)


def rigid_body(xp, y):
    a, b, c = y[..., 0], y[..., 1], y[..., 2]
    return xp.stack([0.5 * b * c, -c * a, 0.5 * a * b], -1)


PROBLEMS = {
    "Double well, one noise": Problem(
        lambda xp, y: y - y * y * y,
        [lambda xp, y: 0.5 * y],
        [0.5],
        1e-4,
        lambda xp, y: 1.125 * y - y * y * y,
        lambda y: 0.5 * y,
    ),
    "Three species, diagonal noise": Problem(
        competition,
        [partial(one_species, i) for i in range(3)],
        [0.5, 1.0, 1.5],
        1e-4,
        lambda xp, y: competition(xp, y) + y / 8,
        lambda y: 0.5 * y,
    ),
    "Rigid body, two noises that do not commute": Problem(
        rigid_body,
        [
            lambda xp, y: xp.stack([0 * y[..., 0], y[..., 2], -y[..., 1]], -1) / 2,
            lambda xp, y: xp.stack([y[..., 1], -y[..., 0], 0 * y[..., 0]], -1) / 2,
        ],
        [0.6, 0.0, 0.8],
        3e-3,
    ),
}


def run() -> list[Row]:
    rows = []
    for name, problem in PROBLEMS.items():
        track, order = Track(problem.case(), relative_l2_error, 256), 1.5 if problem.ito else 0.5
        ours = Ours(order=None)
        runners = [ours, Torchsde("srk" if problem.ito else "heun", order, problem.for_torch)]
        runners.append(Diffrax("SlowRK" if problem.ito else "Heun", order))
        finishes = [track.race(runner, problem.error, PATHS, most=2048) for runner in runners]
        case = f"{name}, relative L2 error {problem.error:g}"
        rows += [verdict(case, finishes[0], finishes[1:2], 1), *(f.row() for f in finishes)]
    return rows
