"""Where the time of the paper's Riccati example goes, against the processor's limit."""

import time
from functools import partial
from unittest import mock

import numpy as np
from cases import paper_riccati
from numba import njit
from race import end_state
from timing import Row, best_time, best_times

import riccati_sde as rs
from riccati_sde.kernels import _series, bridge
from riccati_sde.kernels._lanes import LANES, PART, lanes_of, part_of
from riccati_sde.noise import _brownian

STEPS, PATHS = {"magnus-deep": 14, "magnus-sharp": 107}, 32_768
PARTS = {
    "stepping": (_series, "advance"),
    "W and H": (_brownian, "node_integrals"),
    "leaves": (bridge, "draw_moments"),
}
# Multiply-adds in one magnus-sharp step, counted in the kernel's source at a Taylor degree of 15:
# the weights and M, its norm, the characteristic polynomial, the remainder, the two columns of
# the frame, and the test for poles.
OPERATIONS = 68 + 24 + 57 + 48 + 128 + 16


def run() -> list[Row]:
    case = paper_riccati()

    def solve(method, threads=1):
        options = {"steps": STEPS[method], "paths": PATHS, "seed": 1, "threads": threads}
        return end_state(case, method=method, **options)

    single = best_time(lambda: rs.solve(case.equation, case.initial, (0, 1), steps=1000), 50)
    rows = [Row("One path of 1,000 steps", f"{1e3 * single:.1f} ms", "under 3 ms", single < 3e-3)]
    for method, steps in STEPS.items():
        one, two = best_times([partial(solve, method, threads) for threads in (1, 2)], 20)
        parts = {
            part: min(time_inside(*place, partial(solve, method)) for _ in range(20))
            for part, place in PARTS.items()
        }
        parts["the rest"] = one - sum(parts.values())
        shown = ", ".join(f"{part} {1e9 * t / (steps * PATHS):.1f}" for part, t in parts.items())
        rows.append(Row(f"{method}: ns for one step of one path, on one core", shown))
        rows.append(Row(f"{method}: two threads against one", f"{one / two:.2f} times"))
    rate, peak = OPERATIONS * steps * PATHS / parts["stepping"], multiply_adds_per_second()
    share = f"{rate / peak:.0%} of the peak of {peak:.2g} a second"
    return [*rows, Row("Multiply-adds while magnus-sharp steps", share)]


def time_inside(module, name, function):
    original, spent = getattr(module, name), []

    def timed(*arguments):
        start = time.perf_counter()
        result = original(*arguments)
        spent.append(time.perf_counter() - start)
        return result

    with mock.patch.object(module, name, timed):
        function()
    return sum(spent)


@njit
def ten_chains(values, rounds):
    x = part_of(lanes_of(values), 0)
    a, b, c, d, e, f, g, h, i, j, k = (
        x[0],
        x[1],
        x[2],
        x[3],
        x[4],
        x[5],
        x[6],
        x[7],
        x[8],
        x[9],
        x[10],
    )
    for _ in range(rounds):
        a, b, c, d, e = a * k + k, b * k + k, c * k + k, d * k + k, e * k + k
        f, g, h, i, j = f * k + k, g * k + k, h * k + k, i * k + k, j * k + k
    x[0] = a + b + c + d + e + f + g + h + i + j


def multiply_adds_per_second(rounds=10**7):
    return 10 * PART * rounds / best_time(lambda: ten_chains(np.full((11, LANES), 0.5), rounds), 9)
