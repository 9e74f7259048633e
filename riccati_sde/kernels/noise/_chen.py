"""Chen's relation: the integrals of a step from those of its sub-steps, in one pass.

A step's integrals are stored in one row: W (noises), H (noises), the areas A_ij of the chosen
pairs, and the entries L_ijk of the log-signature for the chosen triples. While a step is being
built, the slots of H hold the time integral of W.
"""

from typing import NamedTuple

import numpy as np

from ..._base import Array
from .._compile import inlined, lean_kernel, routine
from .._lanes import Lanes, Pointer, clear, lanes_of, scalars_of, splat


class Layout(NamedTuple):
    """`pairs` has rows (i, j); `triples` has rows (i, j, k, pair ij, pair jk, sign ij, sign jk)."""

    noises: int
    pair_count: int
    triple_count: int
    pairs: Pointer
    triples: Pointer


@inlined
def layout_of(noises: int, pairs: Array, triples: Array) -> Layout:
    return Layout(noises, len(pairs), len(triples), scalars_of(pairs), scalars_of(triples))


@inlined
def _oriented(areas: Pointer, pair: int, sign: int) -> Lanes:
    return areas[pair] * sign if sign != 0 else splat(0.0)


@routine
def append(layout: Layout, row: Pointer, leaf: Pointer, length: float, variance: float) -> None:
    """Extend `row` by a sub-step, of which `leaf` holds W, H and the areas.

    A sub-step's own L_ijk is its mean given W and H, in which the path's variance about its own
    mean enters as `variance` * I + 0.6 H H'.
    """
    d = layout.noises
    H, areas, leaf_areas = leaf + d, row + 2 * d, leaf + 2 * d
    logs, table = areas + layout.pair_count, layout.triples
    for n in range(layout.triple_count):
        i, j, k = table[7 * n], table[7 * n + 1], table[7 * n + 2]
        ij, jk, sign_ij, sign_jk = (
            table[7 * n + 3],
            table[7 * n + 4],
            table[7 * n + 5],
            table[7 * n + 6],
        )
        xi, xj, xk, yi, yj, yk = row[i], row[j], row[k], leaf[i], leaf[j], leaf[k]
        own = 0.6 * (H[j] * (H[i] * yk + H[k] * yi) - 2.0 * H[i] * H[k] * yj)
        own += variance * (i == j) * yk + variance * (j == k) * yi - 2.0 * variance * (i == k) * yj
        single = xi * _oriented(leaf_areas, jk, sign_jk) - _oriented(leaf_areas, ij, sign_ij) * xk
        single += _oriented(areas, ij, sign_ij) * yk - yi * _oriented(areas, jk, sign_jk)
        double = (xi - yi) * (xj * yk - yj * xk) - (xi * yj - yi * xj) * (xk - yk)
        logs[n] += own + 0.5 * single + (1 / 12) * double
    for n in range(layout.pair_count):
        i, j = layout.pairs[2 * n], layout.pairs[2 * n + 1]
        areas[n] += leaf_areas[n] + 0.5 * (row[i] * leaf[j] - leaf[i] * row[j])
    for i in range(d):
        row[d + i] += length * (row[i] + 0.5 * leaf[i] + H[i])
        row[i] += leaf[i]


@inlined
def finish(noises: int, row: Pointer, length: float) -> None:
    for i in range(noises):
        row[noises + i] = row[noises + i] * (1.0 / length) - 0.5 * row[i]


@lean_kernel
def observed_integrals(
    W: Array, lengths: Array, pairs: Array, triples: Array, work: Array, out: Array
) -> None:
    """Fill out[block, step] with the means of the integrals given W[block, time, noise].

    `lengths` has shape (steps, sub-steps), and `work` holds one row.
    """
    blocks, steps, width, _ = out.shape
    d, group = W.shape[2], lengths.shape[1]
    layout, leaf = layout_of(d, pairs, triples), lanes_of(work)
    clear(leaf, width)
    for block in range(blocks):
        for step in range(steps):
            row = lanes_of(out) + (block * steps + step) * width
            clear(row, width)
            for n in range(group):
                point = lanes_of(W) + (block * W.shape[1] + step * group + n) * d
                for i in range(d):
                    leaf[i] = point[d + i] - point[i]
                append(layout, row, leaf, lengths[step, n], lengths[step, n] / 12)
            finish(d, row, np.sum(lengths[step]))
