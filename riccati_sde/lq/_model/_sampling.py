"""The discrete terms that a continuous loop with constant coefficients has at its samples.

Over a time h the state is multiplied by a random matrix. Its mean is the exponential, and its
covariance is kept as a list of noises. Those of 2h follow from those of h, and are then
compressed, so the second-moment generator, of size n^2, is never exponentiated.
"""

import numpy as np
from scipy.linalg import expm
from scipy.linalg.lapack import dpstrf

from ..._base import Array, require_memory
from ._terms import Terms, moment_map, noise_map, symmetric
from ._units import TINY, balanced, fastest_rate

# The first step is so short, against the loop and against h, that its error of second order is
# below rounding.
_FIRST_DOUBLINGS = 23
_NEGLIGIBLE = 1e-15  # of the largest variance; such a noise is dropped,
_NEGLIGIBLE_PRODUCT = 1e-9  # and a product of two noises this much smaller is never formed.
_FAINT = 1e-8  # Rows and columns are compressed to their own size, down to this share of variance.


def held(terms: Terms, h: float, discount: float = 0.0) -> Terms:
    """Return the discrete terms for an input that is held over each time h."""
    size, inputs = terms.size, terms.drift.shape[1] - terms.size
    # Held, u is a state that does not move.
    joint = Terms(
        np.pad(terms.drift, [(0, inputs), (0, 0)]),
        np.pad(terms.noise, [(0, 0), (0, inputs), (0, 0)]),
        terms.weight,
        disturbance=None if terms.disturbance is None else np.pad(terms.disturbance, (0, inputs)),
    )
    joint, scale = balanced(joint.discounted(discount))
    count = doublings(joint, h)
    with np.errstate(all="ignore"):
        flow = first_flow(joint, h / 2**count)
        for _ in range(count):
            flow = doubled(flow, joint)
    if not all(np.isfinite(part).all() for part in (flow.drift, flow.noise, flow.weight)):
        raise ValueError(f"The plant overflows within one sample of dt = {h:g}. Sample it faster.")
    flow = flow.rescaled(1 / scale)
    spread = None if flow.disturbance is None else flow.disturbance[:size, :size]
    return Terms(flow.drift[:size], flow.noise[:, :size], flow.weight, dt=h, disturbance=spread)


def doublings(loop: Terms, h: float) -> int:
    """Return how often the first step must be doubled to reach h."""
    return _FIRST_DOUBLINGS + int(np.ceil(np.log2(max(1, fastest_rate(loop) * h))))


def first_flow(loop: Terms, h: float) -> Terms:
    """Return the discrete terms of a balanced loop over a very short time."""
    F, G, middle = loop.drift, loop.noise, expm(loop.drift * h / 2)
    weight = h * middle.T @ (loop.weight + h / 2 * noise_map(G, loop.weight)) @ middle
    spread = loop.disturbance
    if spread is not None:
        weight[-1, -1] += h**2 / 2 * np.vdot(loop.weight, spread)
        spread = h * middle @ (spread + h / 2 * noise_map(G.mT, spread)) @ middle.T
    noise = _compressed(np.sqrt(h) * middle @ G @ middle, np.sqrt(h / np.sqrt(2)) * G)
    return Terms(expm(F * h), noise, weight, dt=h, disturbance=spread)


def doubled(flow: Terms, loop: Terms) -> Terms:
    """Return the terms of two samples of a flow, which is that of `loop`."""
    mean, noise, h, spread = flow.drift, flow.noise, flow.dt, flow.disturbance
    weight = symmetric(flow.weight + moment_map(flow, flow.weight))
    if spread is not None:
        weight[-1, -1] += np.vdot(flow.weight, spread)
        spread = symmetric(spread + moment_map(flow.adjoint(), spread))
    noise = _compressed(np.concatenate([mean @ noise, noise @ mean]), noise)
    # Squaring a matrix that is near the identity would lose its digits.
    is_short = not loop.dt and np.abs(loop.drift).sum(axis=1).max() * h < 1
    mean = expm(2 * h * loop.drift) if is_short else mean @ mean
    return Terms(mean, noise, weight, dt=2 * h, disturbance=spread)


def _compressed(noises: Array, factors: Array) -> Array:
    """Return few noises with the covariance of `noises` and all products of two `factors`."""
    n = noises.shape[-1]
    if not noises.size or not np.square(noises).sum() + np.square(factors).sum() ** 2 < np.inf:
        return noises[:1] * np.nan
    sizes = np.linalg.norm(factors, axis=(1, 2))
    largest = max(np.linalg.norm(noises, axis=(1, 2)).max(), sizes.max() ** 2)
    first, second = np.nonzero(np.outer(sizes, sizes) > _NEGLIGIBLE_PRODUCT * largest)
    count = len(noises) + len(first)
    require_memory(
        40.0 * n**2 * min(count, n**2),
        f"The second moments of {n} states over one sample",
        "Sample faster, or reduce the model.",
    )
    if count < n**2:
        rows = np.concatenate([noises, factors[first] @ factors[second]]).reshape(count, -1)
        relative = rows / _entry_sizes(np.square(rows).sum(axis=0), n)
        variances, mixes = np.linalg.eigh(relative @ relative.T)
        return (mixes[:, variances > _NEGLIGIBLE * variances[-1]].T @ rows).reshape(-1, n, n)

    def reordered(matrix: Array) -> Array:
        """Turn the covariance of a random matrix's entries into its map on moments, or back."""
        return matrix.reshape(n, n, n, n).swapaxes(1, 2).reshape(n**2, n**2)

    rows, others = noises.reshape(-1, n**2), factors.reshape(-1, n**2)
    once = reordered(others.T @ others)
    covariance = rows.T @ rows + reordered(once @ once)
    sizes = _entry_sizes(covariance.diagonal().clip(0), n)
    covariance /= np.outer(sizes, sizes)
    root, order, rank, _ = dpstrf(covariance, tol=_NEGLIGIBLE * covariance.max())
    return (np.triu(root[:rank])[:, np.argsort(order)] * sizes).reshape(-1, n, n)


def _entry_sizes(variances: Array, n: int) -> Array:
    variances = variances.reshape(n, n)
    columns = variances.max(axis=0) + _FAINT * variances.max() + TINY
    rows = (variances / columns).max(axis=1) + _FAINT
    return np.sqrt(np.outer(rows, columns)).ravel()
