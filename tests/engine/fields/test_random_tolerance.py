"""Under tol, random equations are right to within three times it, or the caller is told."""

import warnings

import numpy as np
import pytest

import riccati_sde as rs

PATHS, STEPS = 32, 1 << 14


def random_equation(generator):
    """Return a drift, a noise and its derivative, all on two entries, and a span."""
    A = generator.normal(0, 1, (2, 2))
    cubic, stiff, kink, forcing = generator.random(4) * (generator.random(4) < 0.5)
    level, slope = generator.uniform(0.05, 0.6, 2) * [1, generator.random() < 0.6]

    def drift(t, y):
        linear = y @ A.T - y * [0.5, 300 * stiff]
        return linear - 2 * cubic * y * y * y - kink * abs(y) + 3 * forcing * np.cos(5 * t)

    def noise(t, y):
        return level + slope * np.sin(y)

    return drift, noise, lambda y: slope * np.cos(y), generator.choice([0.3, 2, 6])


def by_heun(drift, noise, change, start, h, increments):
    """Heun's steps on Stratonovich's form of an Ito equation."""

    def move(t, y, w):
        return h * (drift(t, y) - noise(t, y) * change(y) / 2) + w * noise(t, y)

    y = np.tile(start, (PATHS, 1))
    for n, w in enumerate(increments):
        first = move(n * h, y, w)
        y = y + (first + move(n * h + h, y + first, w)) / 2
    return y


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_the_true_error_is_within_three_times_tol_or_the_caller_is_told(seed):
    generator = np.random.default_rng(seed)
    drift, noise, change, end = random_equation(generator)
    start, tol = generator.normal(0, 1.5, 2), generator.choice([3e-2, 1e-2, 3e-3])
    options = {"paths": PATHS, "seed": seed}
    equation = rs.SDE(drift, diagonal=noise, calculus="ito")
    with warnings.catch_warnings():
        warnings.simplefilter("error", rs.SolverWarning)
        try:
            found = rs.solve(equation, start, (0, end), tol=tol, save="end", **options).y[:, 0]
        except rs.SolverWarning as warning:
            pytest.skip(f"The caller was told: {warning}")
    wiener = rs.LinearSDE(np.zeros((2, 2)), diffusion_offsets=np.eye(2))
    W = rs.solve(wiener, [0, 0], (0, end), steps=STEPS, **options).W.values
    exact = by_heun(drift, noise, change, start, end / STEPS, np.diff(W, axis=1).swapaxes(0, 1))
    errors = np.sqrt(np.mean((found.values - exact) ** 2, axis=0) / np.mean(exact**2, axis=0))
    assert errors.max() < 3 * tol
