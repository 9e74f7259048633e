"""The coupled equations of output feedback, in which the filter is the regulator's dual.

The regulator has the terms ([A B], [C D], [[Q, N], [N', R]]), and the filter ([A' H'], [C' E'],
[[W, 0], [0, V]]). Each side has a gain, K or L', and two matrices: P and Ph, or S and Sh.
"""

import numpy as np

from ..._base import Array
from .._model import Terms, noise_map
from .._riccati import hamiltonian, minimise

_MEMORY = 8  # iterates that Anderson's method combines
_RANK = 1e-10  # Differences this much smaller than the largest are rounding.


def filter_terms(affine: Terms, readings: Array) -> Terms:
    """Return the filter's terms, from the plant's on (x, 1, u) and the sensor's rows on (x, 1)."""
    n = affine.size - 1
    rows = np.concatenate(
        [affine.drift[..., None, :n, : n + 1], affine.noise[..., :n, : n + 1]], axis=-3
    )
    rows = np.concatenate([rows, readings], axis=-2)
    kicks = rows[..., 1:, :, n]
    weight = kicks.mT @ kicks
    if affine.disturbance is not None:
        weight[..., :n, :n] += affine.disturbance[..., :n, :n]
    return Terms(rows[..., 0, :, :n].mT, rows[..., 1:, :, :n].mT, weight, dt=affine.dt)


def regulator_terms(affine: Terms) -> Terms:
    """Return the plant's terms without the constant."""
    n = affine.size - 1
    drift, noise = (
        np.delete(part[..., :n, :], n, axis=-1) for part in (affine.drift, affine.noise)
    )
    return Terms(drift, noise, np.delete(np.delete(affine.weight, n, -1), n, -2), dt=affine.dt)


def only_multiplying(own: Terms, other: Terms) -> tuple[Terms, Terms]:
    """Drop the noises that are additive on both sides; the filter's weight has them."""
    axes = (*range(own.noise.ndim - 3), -2, -1)
    kept = own.noise.any(axis=axes) | other.noise.any(axis=axes)
    return own._replace(noise=own.noise[..., kept, :, :]), other._replace(
        noise=other.noise[..., kept, :, :]
    )


def side(
    own: Terms, other: Terms, other_gain: Array, P: Array, Ph: Array
) -> tuple[Array, Array, Array]:
    """Return the Hamiltonian of one side, its best gain, and the other side's closed drift.

    In the regulator's terms, the noise that the filter leaves in its error adds to the weights.
    """
    n = own.size
    errors = other.closed(other_gain)
    noise = np.broadcast_to(own.noise, (*errors.noise.shape[:-1], own.noise.shape[-1])).copy()
    noise[..., :n] = errors.noise.mT
    form = hamiltonian(own, P) + noise_map(noise, Ph)
    return form, minimise(form, n)[1], errors.drift.mT


def side_change(own: Terms, other: Terms, other_gain: Array, pair: Array) -> tuple[Array, Array]:
    """Return the rates of (P, Ph), or their next values, and the gain. The pair is on axis -3."""
    P, Ph, n = pair[..., 0, :, :], pair[..., 1, :, :], own.size
    form, gain, drift = side(own, other, other_gain, P, Ph)
    saved = form[..., :n, n:] @ gain
    errors = Terms(drift, own.noise[..., :0, :, :n], saved, dt=own.dt)
    return np.stack([form[..., :n, :n] - saved, hamiltonian(errors, Ph)], axis=-3), gain


def anderson_weights(residuals: list[Array]) -> Array:
    """Return weights for the last few iterates, of sum one, that make their residual least."""
    recent = np.array(residuals[-_MEMORY:])
    shares = np.linalg.lstsq((recent[:-1] - recent[-1]).T, -recent[-1], rcond=_RANK)[0]
    return np.append(shares, 1 - shares.sum())
