"""Neumann against magnus-sharp at order 3/2: the measurements behind method="auto"."""

import numpy as np
from timing import Row, best_time

import riccati_sde as rs


def run() -> list[Row]:
    shapes = [(2, 1), (8, 1), (64, 1), (8, 8), (32, 32)]
    return [*(random_row(*shape) for shape in shapes), *map(nilpotent_row, (3, 24))]


def seconds(equation, start, method):
    paths = max(32, 2**17 // (len(start) * start.size))
    options = {"steps": 64, "paths": paths, "seed": 1, "save": "end", "method": method}
    return best_time(lambda: rs.solve(equation, start, (0, 1), **options))


def random_row(rows, cols):
    drift, *diffusions = np.random.default_rng(0).normal(0, 0.7 / rows**0.5, (3, rows, rows))
    equation, start = rs.LinearSDE(drift, diffusions, calculus="stratonovich"), np.eye(rows, cols)
    methods = ["neumann", "magnus-sharp"]
    errors = rs.compare(equation, start, (0, 1), methods=methods, steps=64, paths=128, seed=1).error
    error = (errors[0] / errors[1]).item()
    step = np.divide(*(seconds(equation, start, method) for method in methods))
    return Row(
        f"Neumann over magnus-sharp, 2 random noises, state {rows}x{cols}",
        f"step {step:.2f}, error {error:.1f}, time to equal error {step * error ** (2 / 3):.2f}",
    )


def nilpotent_row(size):
    """Three layers of states, each driven by the later ones alone."""
    layer = np.arange(size) * 3 // size
    matrices = np.random.default_rng(0).normal(0, 1, (3, size, size)) * (layer[:, None] < layer)
    equation = rs.LinearSDE(matrices[0], matrices[1:], calculus="stratonovich")
    step = np.divide(*(seconds(equation, np.eye(size), m) for m in ("neumann", "magnus-sharp")))
    return Row(f"The same, products of three vanish, state {size}x{size}", f"step {step:.2f}")
