"""Equations without noise under tol, against the best of SciPy's solve_ivp; and exact steps."""

import time

import numpy as np
from scipy.integrate import solve_ivp
from timing import Row, best_time

import riccati_sde as rs

ACCURACY = 1e-8
TOLERANCES = 10.0 ** -np.arange(3, 14)
PATIENCE = 5.0  # seconds for one try of a rival


def riccati(A, B, D, start, end):
    """u' = u A u + B u + u B' + D(t), for both libraries."""
    A, B, start = map(np.atleast_2d, (A, B, start))

    def rate(t, u):
        u = u.reshape(start.shape)
        return (u @ A @ u + B @ u + u @ B.T + D(t)).ravel()

    def scalar_rate(t, u):
        return (A[0, 0] * u + 2 * B[0, 0]) * u + D(t)

    equation = rs.RiccatiSDE(rs.RiccatiField(A=A, B=B, C=B.T, D=D))
    return equation, scalar_rate if start.size == 1 else rate, start, end


def linear(A, b, start, end):
    def rate(t, y):
        return (A(t) if callable(A) else A) @ y + (b(t) if b else 0)

    return rs.LinearSDE(A, drift_offset=b), rate, np.array(start, float), end


def cases():
    rng = np.random.default_rng(0)
    plant, identity = rng.standard_normal((8, 8)) - np.diag(np.geomspace(1, 1e5, 8)), np.eye(8)
    heat = 101**2 * (np.eye(100, k=1) + np.eye(100, k=-1) - 2 * np.eye(100))
    load = np.linspace(0, 1, 100)
    return {
        "Stiff scalar Riccati equation": riccati(-1e4, 0, lambda t: 1e4 * (2 + np.sin(t)), 1, 10),
        "Stiff 8x8 Riccati equation": riccati(
            -identity, plant, lambda t: (2 + np.sin(t)) * identity, identity, 5
        ),
        "Forced heat equation, 100 unknowns": linear(
            heat, lambda t: (2 + np.sin(3 * t)) * load, np.ones(100), 2
        ),
        "Thin layer in a coefficient": linear(
            lambda t: np.array([[np.tanh(1e4 * (t - 0.37)), 1], [0, -1]]), None, [1, 1], 1
        ),
        "Chirp of 160 periods": linear(
            lambda t: np.array([[0, 1], [-((100 * t + 50) ** 2), 0]]), None, [1, 0], 4
        ),
        "Forcing of 300 periods": linear(
            np.array([[-1.0]]), lambda t: np.array([np.cos(1885.7 * t)]), [0], 1
        ),
    }


def tuned(solve, reference):
    """Return the time at the loosest tolerance that meets the accuracy."""
    for tol in TOLERANCES:
        try:
            error = abs(solve(tol) - reference).max() / abs(reference).max()
        except TimeoutError:
            break
        if error <= ACCURACY:
            return best_time(lambda tol=tol: solve(tol), 3)
    return np.inf


def race(equation, rate, start, end):
    def ours(tol):
        result = rs.solve(equation, start, (0, end), tol=tol, save="end")
        return result["u" if "u" in result else "y"].values.ravel()

    def theirs(method, tol, patience):
        deadline = time.perf_counter() + patience

        def watched(t, y):
            if time.perf_counter() > deadline:
                raise TimeoutError
            return rate(t, y)

        options = {"method": method, "rtol": tol, "atol": tol * size}
        return solve_ivp(watched, (0, end), start.ravel().astype(float), **options).y[:, -1]

    size = abs(ours(1e-6)).max()
    reference, seconds = theirs("LSODA", 3e-14, np.inf), {}
    for method in ("LSODA", "DOP853", "Radau", "BDF"):
        patience = min([PATIENCE, *(3 * s for s in seconds.values())])
        seconds[method] = tuned(lambda tol, m=method, p=patience: theirs(m, tol, p), reference)
    best = min(seconds, key=seconds.get)
    return tuned(ours, reference), best, seconds[best]


def white_noise_heat(n=200, paths=1000):
    drift = (n + 1) ** 2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    equation = rs.LinearSDE(drift, diffusion_offsets=np.sqrt(n + 1) * np.eye(n))
    return rs.solve(equation, np.zeros(n), (0, 1), steps=20, paths=paths, seed=1, save="end")


def run() -> list[Row]:
    rows = []
    for name, case in cases().items():
        ours, rival, theirs = race(*case)
        measured = f"{1e3 * ours:.0f} ms, {ours / theirs:.2f} times {rival}"
        rows.append(Row(name, measured, "3 times", ours <= 3 * theirs))
    seconds = best_time(white_noise_heat, 2)
    return [*rows, Row("Heat equation in white noise, 200 unknowns", f"{seconds:.1f} s")]
