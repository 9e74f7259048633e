"""The regulators against SciPy, and the time of a problem with a factor."""

import time

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_are, solve_continuous_lyapunov
from timing import Row, best_time

import riccati_sde as rs


def run() -> list[Row]:
    return [*algebraic_rows(), *stiff_rows(), *factor_rows()]


def regulators(n):
    """Return lqr with three noises, and SciPy without them, on an unstable random plant."""
    normal, m = np.random.default_rng(0).standard_normal, n // 4
    A, B = normal((n, n)) / n**0.5 - np.eye(n) / 2, 3 * normal((n, m)) / n**0.5
    C, D = (0.3 * normal((3, n, k)) / n**0.5 for k in (n, m))
    plant, Q, R = rs.lq.Plant(A, B, state_noise=C, control_noise=D), np.eye(n), np.eye(m)
    return lambda: rs.lq.lqr(plant, Q, R), lambda: solve_continuous_are(A, B, Q, R)


def algebraic_rows():
    ours, scipy = map(best_time, regulators(200))
    power = np.log2(best_time(regulators(400)[0], 1) / ours)
    return [
        Row(
            "lqr, 200 states, 3 noises, against solve_continuous_are without noise",
            f"{ours:.2f} s against {scipy:.2f} s: {ours / scipy:.1f} times as long",
            "at most 15 times",
            bool(ours <= 15 * scipy),
        ),
        Row("lqr, growth from 200 to 400 states", f"n^{power:.1f}", "n^3", bool(power < 3.3)),
    ]


def stiff_rows(n=50, accuracy=1e-8):
    """A heated rod; its eigenvalues reach -10,000. Both sides report P at 101 times."""
    A = (n + 1) ** 2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) + 12 * np.eye(n)
    B, identity = np.sqrt(n) * np.eye(n)[:, [n // 4, 3 * n // 4]], np.eye(n)
    plant, times, G = rs.lq.Plant(A, B), np.linspace(0, 1, 101), B @ B.T

    # The reference is the closed form about the steady solution S, from SciPy alone.
    S = solve_continuous_are(A, B, identity, np.eye(2))
    F, gap = A - G @ S, identity - S
    gramian = solve_continuous_lyapunov(F, -G)
    exact = [
        S + E.T @ np.linalg.solve(identity + gap @ (gramian - E @ gramian @ E.T), gap) @ E
        for E in (expm((1 - t) * F) for t in times)
    ]

    def error(P):
        return (np.abs(P - exact).max(axis=(1, 2)) / np.abs(exact).max(axis=(1, 2))).max()

    def ours():
        policy = rs.lq.finite_horizon(
            plant, identity, np.eye(2), (0, 1), terminal=identity, times=times
        )
        return policy.P.values

    rows, columns = np.triu_indices(n)
    position = np.empty((n, n), int)
    position[rows, columns] = position[columns, rows] = np.arange(len(rows))

    def rate(_, triangle):
        P = triangle[position]
        half, gain = P @ A, P @ B
        return (half + half.T - gain @ gain.T + identity)[rows, columns]

    def jacobian(_, triangle):
        closed, matrix = A - G @ triangle[position], np.zeros((len(rows), len(rows)))
        entries = np.arange(len(rows))[:, None]
        matrix[entries, position[rows]] += closed.T[columns]
        matrix[entries, position[columns]] += closed.T[rows]
        return matrix

    def theirs(method, rtol):
        options = {"jac": jacobian} if method in ("LSODA", "BDF") else {}
        start = identity[rows, columns]
        found = solve_ivp(rate, (0, 1), start, method, times, rtol=rtol, atol=rtol / 100, **options)
        return found.y.T[::-1, position]

    # Each method gets the loosest tolerance with which it reaches the accuracy.
    peers = {}
    for method in ("RK45", "DOP853", "LSODA", "BDF"):
        for rtol in 10.0 ** -np.arange(8, 14):
            start = time.perf_counter()
            if error(theirs(method, rtol)) <= accuracy:
                peers[method] = time.perf_counter() - start
                break
    best, seconds, reached = min(peers, key=peers.get), best_time(ours), error(ours())
    return [
        Row(
            f"finite_horizon, {n} stiff states, error {accuracy:g}, against solve_ivp",
            f"{seconds:.3f} s (error {reached:.0e}) against {peers[best]:.2f} s with {best}: "
            f"{peers[best] / seconds:.0f} times faster",
            "at least 5 times",
            bool(reached <= accuracy and peers[best] >= 5 * seconds),
        )
    ]


def factor_rows():
    factor = rs.lq.Factor(lambda t, y: -y, [0.5, 0.5], 0)
    plant = rs.lq.Plant(
        lambda t, y: [[0, 1], [y - 1, -0.3]],
        [0, 1],
        state_noise=[[[0.2, 0.1], [-0.3, 0.4]]],
        control_noise=[[0.1, 0.3]],
    )
    seconds = best_time(lambda: rs.lq.finite_horizon(plant, np.eye(2), 1, (0, 2), factor=factor))
    case = "finite_horizon, 2 states, A driven by a correlated factor"
    return [Row(case, f"{seconds:.2f} s", "under 5 s", bool(seconds < 5))]
