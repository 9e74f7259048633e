"""The designs against SciPy and python-control, and the times of the checks."""

import time
from functools import partial

import control
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_are, solve_continuous_lyapunov, solve_discrete_are
from timing import Row, best_time, best_times

import riccati_sde as rs


def run() -> list[Row]:
    return [
        *algebraic_rows(),
        *small_rows(),
        *refusal_rows(),
        *stiff_rows(),
        *noisy_rows(),
        *moment_rows(),
        *table_rows(),
        *discrete_rows(),
        *output_rows(),
        *factor_rows(),
        *modulated_rows(),
    ]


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

    peers = peer_times(theirs, ("RK45", "DOP853", "LSODA", "BDF"), error, accuracy)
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


def peer_times(solve, methods, error, accuracy):
    """Time each method at the loosest tolerance with which it reaches the accuracy."""
    peers = {}
    for method in methods:
        for rtol in 10.0 ** -np.arange(8, 14):
            start = time.perf_counter()
            if error(solve(method, rtol)) <= accuracy:
                peers[method] = time.perf_counter() - start
                break
    return peers


def within(case, seconds, limit):
    return Row(case, f"{seconds:.2g} s", f"under {limit:g} s", bool(seconds < limit))


def small_rows(n=4):
    normal = np.random.default_rng(0).standard_normal
    A, B, Q, R = normal((n, n)), normal((n, 2)), np.eye(n), np.eye(2)
    quiet = rs.lq.Plant(A, B)
    noisy = rs.lq.Plant(A, B, state_noise=[0.1 * normal((n, n))], control_noise=[0.1 * B])
    calls = [
        lambda: control.lqr(A, B, Q, R),
        lambda: rs.lq.lqr(quiet, Q, R),
        lambda: rs.lq.lqr(noisy, Q, R),
    ]
    theirs, *ours = best_times(calls, 50)
    return [
        Row(
            f"lqr, {n} states, {kind} noise, against control.lqr",
            f"{1e3 * seconds:.2f} ms against {1e3 * theirs:.2f} ms: {seconds / theirs:.1f} times "
            "as long",
            "under 2 times",
            bool(seconds < 2 * theirs),
        )
        for kind, seconds in zip(("without", "with"), ours, strict=True)
    ]


def refusal_rows(n=100):
    normal = np.random.default_rng(0).standard_normal
    A, B = normal((n, n)) / n**0.5, normal((n, n // 4))
    blind = np.arange(n)[:, None] > 0
    plants = {
        "a pole out of reach": rs.lq.Plant(A * blind + np.diag(~blind[:, 0]), B * blind),
        "too much noise": rs.lq.Plant(A, B, state_noise=[2 * normal((n, n)) / n**0.5]),
    }

    def refuse(plant):
        try:
            rs.lq.lqr(plant, np.eye(n), np.eye(n // 4))
        except rs.lq.NotStabilizableError:
            return
        raise AssertionError("The plant was not refused.")

    return [
        within(f"lqr refuses {n} states with {why}", best_time(partial(refuse, plant), 1), 1)
        for why, plant in plants.items()
    ]


def noisy_rows():
    """Finite horizons with state and control noise. Both sides report P at 11 times."""
    normal, rows = np.random.default_rng(0).standard_normal, []

    def problem(A, B, end):
        n, times = len(A), np.linspace(0, end, 11)
        C, D, Q = 0.1 * normal((n, n)) / n**0.5, 0.01 * B, np.eye(n)
        plant = rs.lq.Plant(A, B, state_noise=[C], control_noise=[D])

        def rate(_, entries):
            P = entries.reshape(n, n)
            half, slope = P @ A, B.T @ P + D.T @ P @ C
            return (half + half.T + C.T @ P @ C + Q - slope.T @ slope / (1 + D.T @ P @ D)).ravel()

        def theirs(method, rtol):
            found = solve_ivp(
                rate, (0, end), np.zeros(n * n), method, times, rtol=rtol, atol=rtol / 100
            )
            return found.y.T[::-1].reshape(-1, n, n)

        return lambda: rs.lq.finite_horizon(plant, Q, 1, (0, end), times=times).P.values, theirs

    def rod(n):
        return (n + 1) ** 2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))

    masses = np.block([[0 * rod(30), np.eye(30)], [rod(30) / 3, 1e-4 * rod(30) / 3]])
    cases = {
        "a flexible structure of 60 states": (masses, np.eye(60)[:, -1:], 5, ["DOP853", "RK45"]),
        "a stiff plant of 8 states": (
            normal((8, 8)) - np.diag(np.geomspace(1, 1e4, 8)),
            normal((8, 1)),
            10,
            ["LSODA", "BDF", "Radau"],
        ),
    }
    for name, (A, B, end, methods) in cases.items():
        ours, theirs = problem(A, B, end)
        exact = theirs(methods[0], 1e-12)

        def error(P, exact=exact):
            return np.abs(P - exact).max() / np.abs(exact).max()

        peers, seconds = peer_times(theirs, methods, error, 1e-8), best_time(ours)
        best = min(peers, key=peers.get)
        measured = (
            f"{seconds:.3f} s (error {error(ours()):.0e}) against {peers[best]:.3f} s with {best}"
        )
        case = f"finite_horizon with noise, {name}, error 1e-8, against solve_ivp"
        rows.append(Row(case, measured, "no slower", bool(seconds <= peers[best])))
    ours, _ = problem(rod(100) + 12 * np.eye(100), 10 * np.eye(100)[:, 25:26], 1)
    return [*rows, within("finite_horizon with noise, 100 stiff states", best_time(ours, 1), 3)]


def moment_rows(w=2000 * np.pi):
    plant = rs.lq.Plant([[0, 1], [-w * w, -2e-3 * w]], [0, 1], state_noise=[[[0, 0], [1, 0]]])
    seconds = best_time(lambda: rs.lq.moments(plant, None, [1e-3, 0], (0, 5)))
    return [within("moments, 5,000 periods of a lightly damped mode", seconds, 0.5)]


def table_rows(knots=400):
    """A stiffness that is given on so many points, beside the smooth function behind them."""
    times = np.linspace(0, 5, knots)

    def dynamics(t):
        return [[0, 1], [-2 - np.sin(t), -0.3]]

    stiffness, table = 2 + np.sin(times), [dynamics(t) for t in times]
    forms = {
        "a smooth function": dynamics,
        "a Curve": rs.Curve(times, table),
        "np.interp": lambda t: [[0, 1], [-np.interp(t, times, stiffness), -0.3]],
    }
    plants = [rs.lq.Plant(A, [0, 1], control_noise=[[0, 0.2]]) for A in forms.values()]
    calls = [partial(rs.lq.finite_horizon, plant, np.eye(2), 1, (0, 5)) for plant in plants]
    smooth, curve, searched = best_times(calls, 3)
    case, measured = f"finite_horizon, a table of {knots} points", "{:.3f} s: {:.1f} times smooth"
    return [
        Row(
            f"{case} as a Curve",
            measured.format(curve, curve / smooth),
            "at most 5 times",
            bool(curve <= 5 * smooth),
        ),
        Row(f"{case} by np.interp", measured.format(searched, searched / smooth)),
    ]


def discrete_rows(n=200):
    normal, m = np.random.default_rng(0).standard_normal, n // 4
    A, B, Q, R = 1.1 * normal((n, n)) / n**0.5, normal((n, m)) / n**0.5, np.eye(n), np.eye(m)
    C, D = (0.15 * normal((3, n, k)) / n**0.5 for k in (n, m))
    plant = rs.lq.Plant(A, B, state_noise=C, control_noise=D, dt=1)
    ours, scipy = best_times(
        [lambda: rs.lq.lqr(plant, Q, R), lambda: solve_discrete_are(A, B, Q, R)], 2
    )
    small = rs.lq.Plant(A[:4, :4], B[:4, :1], state_noise=C[:2, :4, :4], dt=1)
    options = {"paths": 10_000, "seed": 0, "save": "end", "Q": np.eye(4)}
    seconds = best_time(lambda: rs.lq.simulate(small, None, np.ones(4), (0, 1000), **options))
    return [
        Row(
            f"Discrete lqr, {n} states, 3 noises, against solve_discrete_are without noise",
            f"{ours:.2f} s against {scipy:.2f} s: {ours / scipy:.1f} times as long",
            "at most 5 times",
            bool(ours <= 5 * scipy),
        ),
        Row(
            "Discrete simulate, 4 states, 2 noises, 10,000 paths of 1,000 samples",
            f"{seconds:.2f} s",
        ),
    ]


def output_rows():
    """The noise is a little more than the classical controller stands."""
    rows = []
    for n, limit in ((4, 0.2), (50, 10)):
        normal, m = np.random.default_rng(0).standard_normal, n // 2
        A, B, H = (normal(shape) / n**0.5 for shape in [(n, n), (n, m), (m, n)])
        C, D, E = (normal((2, *M.shape)) / n**0.5 for M in (A, B, H))

        def noisy(level, A=A, B=B, C=C, D=D, E=E, H=H):
            noises = {"state_noise": level * C, "control_noise": level * D}
            plant = rs.lq.Plant(A, B, disturbance=np.eye(len(A)), **noises)
            return plant, rs.lq.Sensor(H, np.eye(len(H)), state_noise=level * E)

        weights, (plant, sensor) = (np.eye(n), np.eye(m)), noisy(1)
        edge = rs.lq.noise_margin(plant, rs.lq.lqg(*noisy(0), *weights), sensor=sensor)
        seconds = best_time(partial(rs.lq.lqg, *noisy(1.01 * edge), *weights), 1)
        rows.append(within(f"lqg, {n} states, beyond the classical margin", seconds, limit))
    return rows


def factor_rows():
    factor = rs.Factor(lambda t, y: -y, [0.5, 0.5], 0)
    plant = rs.lq.Plant(
        lambda t, y: [[0, 1], [y - 1, -0.3]],
        [0, 1],
        state_noise=[[[0.2, 0.1], [-0.3, 0.4]]],
        control_noise=[[0.1, 0.3]],
    )
    seconds = best_time(lambda: rs.lq.finite_horizon(plant, np.eye(2), 1, (0, 2), factor=factor))
    case = "finite_horizon, 2 states, A driven by a correlated factor"
    return [within(case, seconds, 5)]


def modulated_rows():
    """simulate with a factor, against the same loop without one."""
    noises = {"state_noise": [[[0.2, 0.1], [-0.3, 0.4]]], "control_noise": [[0.1, 0.3]]}
    options = {"steps": 256, "paths": 10_000, "seed": 1, "save": "end", "Q": np.eye(2), "R": 1}

    def simulate(A, factor=None):
        plant = rs.lq.Plant(A, [0, 1], **noises)
        return lambda: rs.lq.simulate(plant, [1, 1], [1, 0], (0, 2), factor=factor, **options)

    def varying(t, y):
        return [[0, 1], [y - 1, -0.3]]

    factors = {
        "Regimes": rs.Regimes([[-1, 1], [2, -2]]),
        "a Factor": rs.Factor(lambda t, y: -y, [0.5, 0.5], 0),
    }
    runs = [simulate(varying(0, 0)), *(simulate(varying, factor) for factor in factors.values())]
    plain, *times = best_times(runs, 3)
    return [
        Row(
            f"simulate with {name}, 10,000 paths of 256 steps",
            f"{seconds:.3f} s: {seconds / plain:.1f} times the plain run",
            "under 5 times",
            bool(seconds < 5 * plain),
        )
        for name, seconds in zip(factors, times, strict=True)
    ]
