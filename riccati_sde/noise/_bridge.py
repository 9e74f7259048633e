"""The tables from which the kernels sum the moments of a step's bridge over its leaves."""

import numpy as np
from numpy.polynomial import Polynomial

from .._base import Array
from ..kernels import Tree, empty_blocks
from ..kernels import bridge as kernel
from ._integrals import Request

LEAVES = kernel.LEAVES
_CENTRED = Polynomial([-0.5, 1])
_BETAS = _CENTRED**0, -_CENTRED, (_CENTRED**2 - 1 / 12) / 2  # B_n(1 - s) / n!
# The mean variance of the bridge on a leaf of length 1, given W alone and given H too.
_GIVEN_W, _GIVEN_H = 1 / 6, 1 / 15


def leaf_profiles(shares: Array, knows_H: bool) -> Array:
    """Return the profiles of leaves that have these shares of their steps, over (step, leaf)."""
    middles, table = shares.cumsum(axis=1) - shares / 2, np.empty((*shares.shape, kernel.PROFILE))
    for n, beta in enumerate(_BETAS):
        means = beta(middles) + beta.deriv(2)(middles) * shares**2 / 24
        table[..., kernel.MEANS + n] = shares * means
        table[..., kernel.SLOPES + n] = shares**2 / 12 * beta.deriv()(middles)
    table[..., kernel.UNSEEN] = shares * (_GIVEN_H if knows_H else _GIVEN_W)
    table[..., kernel.SPREAD], table[..., kernel.SHARE] = shares * _GIVEN_W, shares
    return table.reshape(len(shares), -1).astype(np.float32)


EQUAL_LEAVES = leaf_profiles(np.full((1, LEAVES), 1 / LEAVES), knows_H=True)


def _moments(request: Request, profiles: Array, lengths: Array | float) -> kernel.BridgeMoments:
    return kernel.BridgeMoments(
        request.noises, request.moments, profiles, np.reshape(lengths, (-1, 1))
    )


def join_moments(
    request: Request, parts: Array, profiles: Array, lengths: Array | float, out: Array
) -> None:
    """Complete the integrals `out` from W and H of their leaves, parts[block, leaf]."""
    work = empty_blocks(2 * request.noises * parts.shape[1] // out.shape[1])
    kernel.join_moments(parts, _moments(request, profiles, lengths), work, out)


def draw_moments(request: Request, tree: Tree, first_block: int, first: int, out: Array) -> None:
    """Complete the integrals `out` of the tree's nodes from `first` on, from those below them."""
    moments = _moments(request, EQUAL_LEAVES, tree.root_length / 2.0**tree.depth)
    work = empty_blocks(request.noises * (kernel.STEPS_AT_ONCE + 2) * LEAVES)
    kernel.draw_moments(tree, first_block, first, moments, work, out)
