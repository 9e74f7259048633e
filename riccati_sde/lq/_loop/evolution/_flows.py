"""The moments of a constant loop, by its exact flow."""

import numpy as np
from scipy.linalg import block_diag

from ...._base import Array
from ...._numerics import ENTRIES_AT_ONCE
from ..._model import (
    Terms,
    balancing_scale,
    covariance_root,
    doubled,
    doublings,
    first_flow,
    quadratic,
    state_coupling,
)
from ._change import Moments, change


def by_flows(terms: Terms, start: Moments, elapsed: Array) -> Moments:
    """Return the moments after these times. With regimes, their centre is the origin."""
    if terms.chain is None:
        return _by_binary_digits(terms, start, elapsed)
    count, size = terms.drift.shape[:2]
    to_origin = np.eye(size)
    to_origin[:, -1] = start.centre[0]
    second = block_diag(*to_origin @ start.spread[0] @ to_origin.T)
    joint = Moments(np.zeros((1, count * size)), second[None], start.cost)
    found = _by_binary_digits(_without_regimes(terms), joint, elapsed)
    spread = np.einsum("tiaib->tiab", found.spread.reshape(-1, count, size, count, size))
    return Moments(np.tile(np.eye(size)[-1], (len(elapsed), 1)), spread, found.cost)


def _by_binary_digits(terms: Terms, start: Moments, elapsed: Array) -> Moments:
    """Write each time in binary, and apply the exact flow over each of its digits."""
    scale = balancing_scale(state_coupling(terms))
    if terms.disturbance is not None:  # It needs the constant to stay one.
        scale /= scale[-1]
    terms, units = terms.rescaled(scale), np.outer(scale, scale)
    now = Moments(start.centre / scale, start.spread / units, start.cost)
    flow, found = terms, now.repeated(len(elapsed))
    if not terms.dt:
        gaps = np.diff(elapsed, prepend=0)
        gap = gaps[gaps > 0].min()
        flow = first_flow(terms, np.ldexp(gap, -doublings(terms, gap)))
    counts = np.rint(elapsed / flow.dt)
    if not terms.dt:  # What is left of the very short first step needs only one of Euler's.
        for part, rate in zip(found, _change_with_cost(terms, now), strict=True):
            part += np.multiply.outer(elapsed - counts * flow.dt, rate[0])
    while counts.any():
        odd = np.flatnonzero(counts % 2)
        at_once = max(1, ENTRIES_AT_ONCE // (flow.noise.size + flow.drift.size))
        for first in range(0, len(odd), at_once):
            rows = odd[first : first + at_once]
            after = _change_with_cost(flow, found.at(rows))
            found.put(rows, after._replace(cost=found.cost[rows] + after.cost))
        counts //= 2
        if counts.any():
            flow = doubled(flow, terms)
    return Moments(found.centre * scale, found.spread * units, found.cost)


def _change_with_cost(terms: Terms, now: Moments) -> Moments:
    cost = quadratic(terms.weight, now.centre) + (terms.weight * now.spread).sum(axis=(-2, -1))
    return Moments(*change(terms, now.centre, now.spread), cost)


def _without_regimes(terms: Terms) -> Terms:
    """Return a larger loop whose noises carry second moments from block to block, as jumps do."""
    assert terms.chain is not None and terms.disturbance is not None
    chain, size = terms.chain, terms.size
    roots = covariance_root(terms.disturbance).mT[..., None] * np.eye(size)[-1]
    own, corners = np.concatenate([terms.noise, roots], axis=1), np.eye(len(chain))
    if terms.dt:
        jumps, drift = np.concatenate([terms.drift[:, None], own], axis=1), 0 * terms.drift
        noise = []
    else:
        jumps = np.broadcast_to(np.eye(size), (len(chain), 1, size, size))
        drift = terms.drift + chain.diagonal()[:, None, None] / 2 * np.eye(size)
        noise = [np.kron(np.diag(corners[i]), G) for i in range(len(chain)) for G in own[i]]
    for i, j in np.argwhere(chain > 0):
        noise += [
            np.kron(np.outer(corners[j], corners[i]) * np.sqrt(chain[i, j]), G) for G in jumps[i]
        ]
    used = np.reshape([G for G in noise if G.any()], (-1, *[len(chain) * size] * 2))
    return Terms(block_diag(*drift), used, block_diag(*terms.weight), dt=terms.dt)
