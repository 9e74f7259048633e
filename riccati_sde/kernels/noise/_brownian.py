"""The Brownian tree: W and H drawn exactly, from coarse intervals to fine ones."""

import math
from typing import NamedTuple

import numpy as np

from ..._base import Array
from .._blocks import LANES
from .._compile import inlined, lean_kernel, routine
from .._lanes import Lanes, Pointer, clear, is_set, lane_numbers, lanes_of, reinterpret, scalars_of
from .._random import box_muller, random_words
from ._chen import append, finish, layout_of

LEAVES_AT_ONCE = 64
AREA_STREAMS = 1 << 30
SHAPE_STREAMS = 1 << 31


class Tree(NamedTuple):
    """Intervals of `root_length`, halved `depth` times; `group` leaves make a step."""

    key0: int
    key1: int
    root_length: float
    depth: int
    group: int
    sample_areas: bool


@inlined
def halves(W: Lanes, H: Lanes, shift: Lanes, tilt: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return (W, H) of both halves of a node; the normals have 1/16 and 1/48 of its length."""
    uneven, shared = 1.5 * H + shift, 0.25 * H - 0.5 * shift
    return 0.5 * W + uneven, shared + tilt, 0.5 * W - uneven, shared - tilt


@inlined
def bridge_area(
    mean: Lanes, H_i: Lanes, H_j: Lanes, shape_i: Lanes, shape_j: Lanes, rest: Lanes, length: float
) -> Lanes:
    """Add the bridge's own area: exact in its term linear in H, Gaussian beyond."""
    shaped = shape_i * H_j - H_i * shape_j
    return mean + math.sqrt(length / 5) * shaped + length / math.sqrt(20.0) * rest


@routine
def _draw(
    tree: Tree, paths: Lanes, level: int, first: int, count: int, stream: int, out: Pointer
) -> None:
    """Put two standard normals for each of `count` nodes in `out`."""
    # Two loops keep each dependency chain short enough for the processor to overlap them.
    for n in range(count):
        a, b = random_words((tree.key0, tree.key1), paths, level, first, n, stream)
        out[2 * n], out[2 * n + 1] = reinterpret(a), reinterpret(b)
    for n in range(count):
        out[2 * n], out[2 * n + 1] = box_muller(
            reinterpret(out[2 * n]), reinterpret(out[2 * n + 1])
        )


@routine
def _descend(
    tree: Tree, paths: Lanes, noise: int, first: int, last: int, nodes: Pointer, normals: Pointer
) -> None:
    """Put (W, H) of the leaves first..last, both included, in `nodes`."""
    length = tree.root_length
    low, high = first >> tree.depth, last >> tree.depth
    _draw(tree, paths, np.intp(0), low, high - low + 1, noise, nodes)
    for n in range(high - low + 1):
        nodes[2 * n] *= math.sqrt(length)
        nodes[2 * n + 1] *= math.sqrt(length / 12)
    for level in range(1, tree.depth + 1):
        _draw(tree, paths, level, low, high - low + 1, noise, normals)
        shift_scale, tilt_scale = math.sqrt(length / 16), math.sqrt(length / 48)
        wanted = first >> (tree.depth - level)
        for n in range(high - low, -1, -1):  # Backwards, so that children overwrite no parent.
            W, H = nodes[2 * n], nodes[2 * n + 1]
            shift, tilt = shift_scale * normals[2 * n], tilt_scale * normals[2 * n + 1]
            W, H, right_W, right_H = halves(W, H, shift, tilt)
            left = 2 * (low + n) - wanted
            nodes[2 * left + 2], nodes[2 * left + 3] = right_W, right_H
            if left >= 0:
                nodes[2 * left], nodes[2 * left + 1] = W, H
        low, high, length = wanted, last >> (tree.depth - level), length / 2


@routine
def _draw_per_leaf(
    tree: Tree, paths: Lanes, first: int, last: int, stream: int, out: Pointer
) -> None:
    """Put the normal of leaf k in out[k - first + first % 2]."""
    _draw(tree, paths, tree.depth, first >> 1, (last >> 1) - (first >> 1) + 1, stream, out)


@lean_kernel
def node_integrals(
    tree: Tree, first_block: int, first_leaf: int, d: int, work: Array, out: Array
) -> None:
    """Fill out[block, step] with W and H of single leaves. This is quick to compile."""
    blocks, steps, width, _ = out.shape
    normals, nodes = lanes_of(work), lanes_of(work) + work.shape[1]
    for block in range(blocks):
        paths, first = lane_numbers() + (first_block + block) * LANES, first_leaf
        while first < first_leaf + steps:
            last = min(first_leaf + steps - 1, first | (LEAVES_AT_ONCE - 1))
            for i in range(d):
                _descend(tree, paths, i, first, last, nodes, normals)
                row = lanes_of(out) + ((block * steps + first - first_leaf) * width + i)
                for n in range(last - first + 1):
                    row[n * width], row[n * width + d] = nodes[2 * n], nodes[2 * n + 1]
            first = last + 1


@lean_kernel
def brownian_integrals(
    tree: Tree,
    first_block: int,
    first_leaf: int,
    d: int,
    pairs: Array,
    triples: Array,
    work: Array,
    stop: Array,
    out: Array,
) -> None:
    """Fill out[block, step] with the integrals of the steps that begin at `first_leaf`.

    `work` has 2 d + pairs + 2 rows of at least 2 LEAVES_AT_ONCE + 2 and `out.shape[2]` vectors.
    """
    blocks, steps, width, _ = out.shape
    layout, room = layout_of(d, pairs, triples), work.shape[1]
    leaf, normals, nodes = lanes_of(work), lanes_of(work) + room, lanes_of(work) + 2 * room
    shapes, remainders = nodes + d * room, nodes + 2 * d * room
    length, end = tree.root_length / 2.0**tree.depth, first_leaf + steps * tree.group
    sampling = tree.sample_areas and len(pairs) > 0
    for block in range(blocks):
        paths = lane_numbers() + (first_block + block) * LANES
        row, filled, first = lanes_of(out) + block * steps * width, 0, first_leaf
        while first < end and not is_set(scalars_of(stop)):
            last = min(end - 1, first | (LEAVES_AT_ONCE - 1))
            for i in range(d):
                _descend(tree, paths, i, first, last, nodes + i * room, normals)
                if sampling:
                    _draw_per_leaf(tree, paths, first, last, SHAPE_STREAMS + i, shapes + i * room)
            for m in range(len(pairs) if sampling else 0):
                stream = AREA_STREAMS + pairs[m, 1] * (pairs[m, 1] - 1) // 2 + pairs[m, 0]
                _draw_per_leaf(tree, paths, first, last, stream, remainders + m * room)
            for n in range(last - first + 1):
                for i in range(d):
                    leaf[i], leaf[d + i] = nodes[i * room + 2 * n], nodes[i * room + 2 * n + 1]
                for m in range(len(pairs)):
                    i, j, k = pairs[m, 0], pairs[m, 1], n + (first & 1)
                    area = leaf[d + i] * leaf[j] - leaf[i] * leaf[d + j]
                    if sampling:
                        shape_i, shape_j = shapes[i * room + k], shapes[j * room + k]
                        rest = remainders[m * room + k]
                        area = bridge_area(
                            area, leaf[d + i], leaf[d + j], shape_i, shape_j, rest, length
                        )
                    leaf[2 * d + m] = area
                if filled == 0:
                    clear(row, width)
                append(layout, row, leaf, length, length / 30)
                filled += 1
                if filled == tree.group:
                    finish(d, row, length * tree.group)
                    row, filled = row + width, 0
            first = last + 1
