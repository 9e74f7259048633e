"""Independent answers, which share no code with the package."""

import numpy as np
from numba import njit


def wiener_path(seed, paths, intervals, noises, end=1.0):
    """Return times, and W over (path, time, noise)."""
    steps = np.random.default_rng(seed).standard_normal((paths, intervals, noises))
    W = np.cumsum(np.pad(steps, ((0, 0), (1, 0), (0, 0))), axis=1) * np.sqrt(end / intervals)
    return np.linspace(0, end, intervals + 1), W


def linear_flow(matrices, initial, times, W):
    """The flow of a linear equation for a vector; each matrix may be a function of t."""
    stages = np.interp(np.arange(2 * len(times) - 1) / 2, np.arange(len(times)), times)
    stages = stages if any(map(callable, matrices)) else stages[:1]
    B = np.array([[a(t) if callable(a) else a for a in matrices] for t in stages])
    return _flow(B, np.array(initial, B.dtype)[:, None], times, W, len(initial))[..., 0]


def riccati_flow(fields, initial, times, W):
    """The flow of u A u + B u + u C + D itself, for square u and constant fields."""
    blocks = [[[f.B, f.D], [f.A, f.C]] for f in fields]
    full = [[[0 * initial if a is None else a for a in row] for row in f] for f in blocks]
    return _flow(np.array([[np.block(f) for f in full]]), initial, times, W, len(initial))


@njit(forceinline=True)
def _velocity(fields, weights, u, n, mixed, out):
    size, m = len(mixed), u.shape[1]
    for i in range(size):
        for j in range(size):
            mixed[i, j] = 0
            for f in range(len(weights)):
                mixed[i, j] += weights[f] * fields[f, i, j]
    for i in range(n):
        for j in range(m):
            total = mixed[i, n + j] if size > n else 0
            for k in range(n):
                total += mixed[i, k] * u[k, j]
            for k in range(size - n):
                total += u[i, k] * mixed[n + k, n + j]
                for q in range(n):
                    total += u[i, k] * mixed[n + k, q] * u[q, j]
            out[i, j] = total


@njit(cache=True)
def _flow(fields, initial, times, W, n):
    """Solve the ODE along the polygon through W, with one classical Runge-Kutta step a side.

    As the polygon gets finer, this tends to the Stratonovich solution.
    """
    ends = np.empty((len(W), *initial.shape), initial.dtype)
    weights, mixed = np.empty(W.shape[2] + 1), fields[0, 0].copy()
    stage, total, k = initial.copy(), initial.copy(), initial.copy()
    for path in range(len(W)):
        u = initial.copy()
        for step in range(len(times) - 1):
            weights[0] = times[step + 1] - times[step]
            for i in range(W.shape[2]):
                weights[i + 1] = W[path, step + 1, i] - W[path, step, i]
            for s, share, ahead in (
                (0, 1 / 6, 0.5),
                (1, 1 / 3, 0.5),
                (1, 1 / 3, 1.0),
                (2, 1 / 6, 0.0),
            ):
                _velocity(
                    fields[min(2 * step + s, len(fields) - 1)],
                    weights,
                    stage if s else u,
                    n,
                    mixed,
                    k,
                )
                for i in range(n):
                    for j in range(u.shape[1]):
                        total[i, j] = (total[i, j] if s else u[i, j]) + share * k[i, j]
                        stage[i, j] = u[i, j] + ahead * k[i, j]
            u, total = total, u
        ends[path] = u
    return ends


def signature(W):
    """Return J_i, J_ij and J_ijk of the polygons through W[..., time, noise]."""
    x = W[..., :-1, :] - W[..., :1, :]
    dx = np.diff(W, axis=-2)
    second = np.einsum("...i,...j->...ij", x + dx / 2, dx)
    before = np.cumsum(second, axis=-3) - second
    mean = before + np.einsum("...i,...j->...ij", x / 2 + dx / 6, dx)
    return dx.sum(axis=-2), second.sum(axis=-3), np.einsum("...tij,...tk->...ijk", mean, dx)


def norms(a):
    return np.linalg.norm(a.reshape(len(a), -1), axis=1)


def relative_error(values, reference):
    """The root mean square over the paths, each scaled by its own size if that exceeds 1."""
    return np.sqrt(np.mean((norms(values - reference) / np.maximum(norms(reference), 1)) ** 2))


def typical_error(values, reference):
    """The geometric mean over the paths. Its slope is not ruled by the one or two largest."""
    return np.exp(np.nanmean(np.log(norms(values - reference))))


def slope(steps, errors):
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]
