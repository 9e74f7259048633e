"""Fields that are stiff, clipped, diagonal or large."""

import tracemalloc
from functools import partial

import numpy as np
from timing import Row, best_time, best_times

import riccati_sde as rs

solve = partial(rs.solve, seed=1, save="end")


def van_der_pol(t, y):
    return np.stack([y[:, 1], 100 * (1 - y[:, 0] ** 2) * y[:, 1] - y[:, 0]], axis=1)


def allen_cahn(t, u):
    return 400 * (np.roll(u, 1, axis=1) - 2 * u + np.roll(u, -1, axis=1)) + u - u * u * u


def stiff_rows():
    wave = np.sin(2 * np.pi * np.arange(64) / 64) + 0.3
    cases = {
        "Van der Pol at mu = 100 to t = 200": (rs.SDE(van_der_pol, [[0, 0.1]]), [2, 0], 200, 2000),
        "Allen-Cahn on 64 points to t = 5": (rs.SDE(allen_cahn, diagonal=0.3), wave, 5, 500),
    }
    for name, (equation, start, end, steps) in cases.items():
        seconds = best_time(partial(solve, equation, start, (0, end), steps=steps, paths=100), 1)
        yield Row(f"{name}, 100 paths of {steps:,} steps", f"{seconds:.1f} s", "10 s", seconds < 10)


def clipped_row():
    def run(diffusion):
        equation = rs.SDE(lambda t, v: 0.5 * (0.04 - v), [diffusion], calculus="ito")
        return partial(solve, equation, 0.04, (0, 1), steps=200, paths=20_000)

    clipped, smooth = best_times(
        [run(lambda t, v: np.sqrt(np.maximum(v, 0))), run(lambda t, v: np.sqrt(v * v + 0.01))], 3
    )
    measured = f"{clipped:.2f} s: {clipped / smooth:.1f} times a smooth root"
    return Row("A clipped root", measured, "2 times", clipped < 2 * smooth)


def milstein_by_hand(paths=1000, size=100, steps=100):
    generator, y, h = np.random.default_rng(1), np.ones((paths, size)), 1 / steps
    for _ in range(steps):
        W, b = h**0.5 * generator.standard_normal(y.shape), 0.3 * y
        y = y - h * y + b * W + 0.15 * b * (W * W - h)
    return y


def diagonal_rows():
    equation = rs.SDE(lambda t, y: -y, diagonal=lambda t, y: 0.3 * y, calculus="ito")
    for method in ("milstein", "auto"):
        run = partial(solve, equation, np.ones(100), (0, 1), steps=100, paths=1000, method=method)
        ours, theirs = best_times([run, milstein_by_hand], 3)
        measured = f"{ours:.2f} s: {ours / theirs:.1f} times Milstein by hand"
        yield Row(f"100 separate noises, {method}", measured, "5 times", ours < 5 * theirs)


def memory_row():
    equation = rs.SDE(lambda t, y: -y, [lambda t, y: 0.3 * np.sin(y)], calculus="ito")
    start = np.ones(10**6)
    tracemalloc.start()
    solve(equation, start, (0, 1), steps=5)
    copies = tracemalloc.get_traced_memory()[1] / start.nbytes
    tracemalloc.stop()
    return Row("A state of 1e6 entries", f"{copies:.0f} copies", "under 100", copies < 100)


def run() -> list[Row]:
    return [*stiff_rows(), clipped_row(), *diagonal_rows(), memory_row()]
