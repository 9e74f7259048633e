"""Moments of a step's Brownian bridge b, given its leaves: the means of integral(beta_n b_i...).

They only weigh terms that are a little above the scheme's error, and shrink with it. So singles
serve at any tolerance, and so do normal numbers of six digits. The step is scaled to length 1.
Each leaf is held as three numbers: the mean of b on it, the increment of b, and its own H.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base import Array
from .._blocks import LANES
from .._compile import inlined, lean_kernel, routine
from .._lanes import Lanes, Pointer, lane_numbers, lanes_of, scalars_of, skip, splat
from .._narrow import singles_of, splat_single, to_reals, to_singles
from .._random import rough_normals, short_words
from .._weights import row_for
from ._brownian import Tree

LEVELS = 3  # With 4 leaves a step costs more, and with 16 its brackets lose what the leaves gain.
LEAVES = 1 << LEVELS
STEPS_AT_ONCE = 8  # a power of two; their normal numbers stay in the first cache
# A leaf's profile: the integrals of beta_n and of beta_n times its own centred time, for n up to 2;
# the mean variance of b given the leaf; the same given only its mean; and its share of the step.
MEANS, SLOPES, UNSEEN, SPREAD, SHARE, PROFILE = 0, 3, 6, 7, 8, 9


class BridgeMoments(NamedTuple):
    """Row (n, i, j, k) of `table`, padded with -1, goes to the last columns of the integrals.

    `profiles` has the singles of all leaves in a row, and `lengths` a row, for each step or all.
    """

    noises: int
    table: Array
    profiles: Array
    lengths: Array


@routine
def _sum_leaves(moments: BridgeMoments, step: int, leaves: Pointer, end: Pointer) -> None:
    """Fill the row that stops at `end`, from leaves[noise, leaf, 3]."""
    count, total = moments.profiles.shape[1] // PROFILE, len(moments.table)
    profiles, table = row_for(moments.profiles, step), scalars_of(moments.table)
    length = row_for(moments.lengths, step)[0]
    root = math.sqrt(length)
    for m in range(total):
        n, i, j, k = table[4 * m], table[4 * m + 1], table[4 * m + 2], table[4 * m + 3]
        x, y, z = leaves + 3 * count * i, leaves + 3 * count * j, leaves + 3 * count * k
        value, profile = splat_single(0.0), profiles
        ij, ik, jk = np.float32(i == j), np.float32(i == k), np.float32(j == k)
        if j < 0:
            scale = root
            for _ in range(count):
                value += profile[MEANS + n] * x[0] + profile[SLOPES + n] * x[1]
                x, profile = x + 3, skip(profile, PROFILE)
        elif k < 0:
            scale = length
            for _ in range(count):
                product = x[0] * y[0] + ij * profile[UNSEEN]
                product += (1 / 12) * (x[1] * y[1]) + 0.2 * (x[2] * y[2])
                value += profile[MEANS + n] * product
                x, y, profile = x + 3, y + 3, skip(profile, PROFILE)
        else:
            scale = length * root
            for _ in range(count):
                paired = ij * z[0] + ik * y[0] + jk * x[0]
                value += profile[MEANS + n] * (x[0] * y[0] * z[0] + profile[SPREAD] * paired)
                x, y, z, profile = x + 3, y + 3, z + 3, skip(profile, PROFILE)
        end[m - total] = to_reals(value) * scale


@routine
def _draw(tree: Tree, paths: Lanes, noise: int, first: int, steps: int, normals: Pointer) -> None:
    """Draw the shifts and tilts below some steps, level after level."""
    for level in range(LEVELS):
        key, pairs = (tree.key0, tree.key1), normals + 2 * STEPS_AT_ONCE * ((1 << level) - 1)
        # Two loops keep each dependency chain short. An odd count leaves room for one more node.
        for n in range(0, steps << level, 2):
            words = short_words(key, paths, tree.depth + level + 1, first << level, n, noise)
            pairs[2 * n], pairs[2 * n + 1], pairs[2 * n + 2], pairs[2 * n + 3] = words
        for n in range(steps << level):
            pairs[2 * n], pairs[2 * n + 1] = rough_normals(pairs[2 * n], pairs[2 * n + 1])


@inlined
def _descend(H: Lanes, step: int, normals: Pointer, leaves: Pointer) -> None:
    """Halve a step as the tree does. A node lies where its first leaf will."""
    leaves[0], leaves[1], leaves[2] = H, splat_single(0.0), H
    for level in range(LEVELS):
        pairs = normals + 2 * (STEPS_AT_ONCE * ((1 << level) - 1) + (step << level))
        shift_scale, tilt_scale = math.sqrt(1 / (16 << level)), math.sqrt(1 / (48 << level))
        for n in range(1 << level):
            left = leaves + 3 * n * (LEAVES >> level)
            right = left + 3 * (LEAVES >> (level + 1))
            shift, tilt = shift_scale * pairs[2 * n], tilt_scale * pairs[2 * n + 1]
            mean, rise = left[0], left[1]
            uneven, shared, apart = (
                1.5 * left[2] + shift,
                0.25 * left[2] - 0.5 * shift,
                0.25 * rise - tilt,
            )
            left[0], left[1], left[2] = mean - apart, 0.5 * rise + uneven, shared + tilt
            right[0], right[1], right[2] = mean + apart, 0.5 * rise - uneven, shared - tilt


@lean_kernel
def draw_moments(
    tree: Tree, first_block: int, first_node: int, moments: BridgeMoments, work: Array, out: Array
) -> None:
    """Complete out[block, step], which holds W and H of the nodes from `first_node` on.

    `work` has room for (2 STEPS_AT_ONCE + 3) LEAVES vectors of singles for each noise.
    """
    blocks, steps, width, _ = out.shape
    d, room = moments.noises, 2 * STEPS_AT_ONCE * LEAVES
    normals, leaves = singles_of(work), singles_of(work) + d * room
    unit = 1 / math.sqrt(scalars_of(moments.lengths)[0])
    for block in range(blocks):
        paths = lane_numbers() + (first_block + block) * LANES
        row, first = lanes_of(out) + block * steps * width, first_node
        while first < first_node + steps:
            count = min(first_node + steps, (first | (STEPS_AT_ONCE - 1)) + 1) - first
            for i in range(d):
                _draw(tree, paths, i, first, count, normals + i * room)
            for step in range(count):
                for i in range(d):
                    H = to_singles(row[d + i] * unit)
                    _descend(H, step, normals + i * room, leaves + 3 * LEAVES * i)
                row = row + width
                _sum_leaves(moments, step, leaves, row)
            first += count


@lean_kernel
def join_moments(parts: Array, moments: BridgeMoments, work: Array, out: Array) -> None:
    """Complete out[block, step], which holds W and H, from those of parts[block, part].

    `work` has room for three vectors of singles for each noise and each part of a step.
    """
    blocks, steps, width, _ = out.shape
    d, count = moments.noises, parts.shape[1] // steps
    for n in range(blocks * steps):
        row, step = lanes_of(out) + n * width, n % steps
        profiles = row_for(moments.profiles, step)
        unit = 1 / math.sqrt(row_for(moments.lengths, step)[0])
        for i in range(d):
            bridge = splat(0.0)
            for k in range(count):
                part = lanes_of(parts) + ((n * count + k) * 2 * d + i)
                leaf = singles_of(work) + 3 * (count * i + k)
                rise, H = unit * (part[0] - profiles[PROFILE * k + SHARE] * row[i]), unit * part[d]
                leaf[0], leaf[1] = to_singles(bridge + 0.5 * rise + H), to_singles(rise)
                leaf[2] = to_singles(H)
                bridge += rise
        _sum_leaves(moments, step, singles_of(work), row + width)
