"""Problems that several tests share, and references written without the package."""

import os
from pathlib import Path
from typing import NamedTuple

import mpmath
import numpy as np
from scipy.integrate import solve_ivp

import riccati_sde as rs

SHARED = Path(__file__).resolve().parents[3] / "shared"
COMPLEIB = Path(os.environ.get("COMPLEIB", SHARED / "compleib"))


class Data(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    N: np.ndarray
    G: np.ndarray

    def plant(self, **changes):
        parts = {"A": self.A, "B": self.B, "state_noise": self.C, "control_noise": self.D}
        return rs.lq.Plant(**parts | changes)

    def weights(self):
        return {"Q": self.Q, "R": self.R, "N": self.N, "terminal": self.G}

    def policy(self, t_span=(0, 1), **options):
        return rs.lq.finite_horizon(self.plant(), t_span=t_span, **self.weights() | options)


OSCILLATOR = Data(
    A=np.array([[0, 1], [-1, -0.25]]),
    B=np.array([[0], [1.0]]),
    C=np.array([[[0.25, 0.125], [-0.25, 0.375]], [[0, 0], [0.5, 0]]]),
    D=np.array([[[0.125], [0.25]], [[0], [0]]]),
    Q=np.diag([2.0, 1]),
    R=np.array([[0.5]]),
    N=np.array([[0.25], [0.125]]),
    G=np.array([[1, 0.25], [0.25, 0.5]]),
)
X0 = np.array([1, -0.5])


def random_data(seed, n=3, m=2, noises=2, level=0.2):
    normal = np.random.default_rng(seed).standard_normal
    root, final = normal((n + m, 2 * (n + m))) / np.sqrt(n + m), normal((n, n))
    weight = root @ root.T
    return Data(
        normal((n, n)) / np.sqrt(n) - 0.3 * np.eye(n),
        normal((n, m)) * 2 / np.sqrt(n),
        level * normal((noises, n, n)) / np.sqrt(n),
        level * normal((noises, n, m)) / np.sqrt(n),
        weight[:n, :n],
        weight[n:, n:],
        weight[:n, n:],
        final @ final.T / n,
    )


def riccati_map(data, P):
    """Return -dP/dt and the gain."""
    A, B, C, D, Q, R, N, _ = data
    cross = B.T @ P + N.T + sum(d.T @ P @ c for c, d in zip(C, D, strict=True))
    K = np.linalg.solve(R + sum(d.T @ P @ d for d in D), cross)
    return A.T @ P + P @ A + sum(c.T @ P @ c for c in C) + Q - cross.T @ K, K


def backward(rate, final, times):
    """Solve -dP/dt = rate(t, P) from the last of the times."""
    solution = solve_ivp(
        lambda t, y: -rate(t, y.reshape(np.shape(final))).ravel(),
        (times[-1], times[0]),
        np.ravel(final),
        "DOP853",
        t_eval=times[::-1],
        rtol=1e-12,
        atol=1e-14,
    )
    return solution.y.T[::-1].reshape(len(times), *np.shape(final))


def reference_P(data, times):
    return backward(lambda t, P: riccati_map(data, P)[0], data.G, times)


def kronecker_rate(data, K):
    F, identity = data.A - data.B @ K, np.eye(len(data.A))
    operator = np.kron(F, identity) + np.kron(identity, F)
    operator += sum(np.kron(G, G) for G in data.C - data.D @ K)
    return np.linalg.eigvals(operator).real.max()


def relative(found, exact):
    return np.abs(np.asarray(found) - np.asarray(exact)).max() / np.abs(np.asarray(exact)).max()


def value(policy, x0):
    """The least cost from the first time of a policy that has no factor dimension left."""
    start = policy.isel(time=0)
    return (
        x0 @ start.P.values @ x0 + 2 * start.value_linear.values @ x0 + start.value_constant.item()
    )


def assert_mean(samples, exact, deviations=3.5):
    samples = np.asarray(samples)
    assert abs(samples.mean() - exact) < deviations * samples.std() / np.sqrt(len(samples))


def heston(kappa, theta, sigma, rho, premium, start):
    """Wealth in Heston's market, and its variance."""
    plant = rs.lq.Plant(0, lambda t, v: premium * v, control_noise=[lambda t, v: np.sqrt(v)])
    loadings = sigma * np.array([rho, np.sqrt(1 - rho**2)])
    drift, diffusion = (lambda t, v: kappa * (theta - v)), (lambda t, v: loadings * np.sqrt(v))
    return plant, rs.lq.Factor(drift, diffusion, start)


def heston_logs(kappa, theta, sigma, rho, premium, times):
    """The level and the slope in v of the logarithm of the opportunity process."""

    def rate(t, logs):
        s = logs[1]
        slope = -kappa * s + sigma**2 * s**2 / 2 - (premium + rho * sigma * s) ** 2
        return np.array([kappa * theta * s, slope])

    return backward(rate, [0.0, 0.0], times)


def _exact(matrix):
    return np.vectorize(mpmath.mpf, otypes=[object])(np.asarray(matrix, float))


def _exact_loop(A, B, D, K):
    A, B, D, K = map(_exact, (A, B, D, K))
    return A - B @ K, -D @ K


def _exact_solve(F, G, shift, right):
    """Solve shift X - F'X - XF - G'XG = right, by Gauss's elimination on the upper triangle."""
    pairs = list(zip(*np.triu_indices(len(F)), strict=True))
    rows = []
    for i, j in pairs:
        row = -np.outer(G[:, i], G[:, j])
        row[:, j] -= F[:, i]
        row[i] -= F[:, j]
        row[i, j] += shift
        rows.append([row[a, b] + row[b, a] * int(a != b) for a, b in pairs])
    X = np.empty(F.shape, object)
    found = mpmath.lu_solve(mpmath.matrix(rows), [right[pair] for pair in pairs])
    for (i, j), value in zip(pairs, found, strict=True):
        X[i, j] = X[j, i] = value
    return X


def exact_rate_is_below(rate, A, B, D, K):
    """Lyapunov's test in 150 digits, for one control noise D."""
    with mpmath.workdps(150):
        X = _exact_solve(*_exact_loop(A, B, D, K), mpmath.mpf(rate), _exact(np.eye(len(A))))
        for k in range(len(X)):
            if X[k, k] <= 0:
                return False
            X = X - np.outer(X[k], X[k]) / X[k, k]
        return True


def exact_newton_step(A, B, D, Q, K):
    """The cost of a gain and the gain that follows, in 150 digits, for one input and R = 1."""
    with mpmath.workdps(150):
        S = _exact_solve(*_exact_loop(A, B, D, K), 0, _exact(Q) + _exact(K).T @ _exact(K))
        B, D = _exact(B), _exact(D)
        return S.astype(float), (B.T @ S / (1 + D.T @ S @ D)).astype(float)


def discrete_data(seed, n=3, m=2, noises=2, level=0.2):
    data = random_data(seed, n, m, noises, level)
    return data._replace(A=0.8 * (data.A + 0.3 * np.eye(n)))


def discrete_map(data, P):
    """Return the P of one sample earlier, and the gain."""
    A, B, C, D, Q, R, N, _ = data
    pairs = [(A, B), *zip(C, D, strict=True)]
    cross = N.T + sum(d.T @ P @ c for c, d in pairs)
    K = np.linalg.solve(R + sum(d.T @ P @ d for _, d in pairs), cross)
    return Q + sum(c.T @ P @ c for c, _ in pairs) - cross.T @ K, K


def kronecker(F, noises, dt):
    """The matrix that takes the entries of E xx' to their rates, or to their next values."""
    identity = np.eye(len(F))
    quiet = np.kron(F, F) if dt else np.kron(F, identity) + np.kron(identity, F)
    return quiet + sum(np.kron(G, G) for G in noises)


def discrete_radius(data, K):
    return np.abs(np.linalg.eigvals(kronecker(data.A - data.B @ K, data.C - data.D @ K, 1))).max()
