"""The Brownian tree on any grid: each step is put together from the nodes that tile it.

A position counts the tree's roots. As a float it is a dyadic number, so finitely many nodes do.
"""

import math

from ..._base import Array
from .._blocks import LANES
from .._compile import inlined, lean_kernel, routine
from .._lanes import Lanes, Pointer, clear, is_set, lane_numbers, lanes_of, scalars_of
from .._random import box_muller, random_words
from ._brownian import AREA_STREAMS, SHAPE_STREAMS, Tree, bridge_area, halves
from ._chen import append, finish, layout_of

DEEPEST_LEVEL = 255  # The generator's counter has eight bits for the level.


@routine
def _normals(tree: Tree, paths: Lanes, level: int, node: int, stream: int, out: Pointer) -> None:
    first, second = random_words((tree.key0, tree.key1), paths, level, node, 0, stream)
    out[0], out[1] = box_muller(first, second)


@inlined
def _ancestor(node: int, generations: int) -> int:
    return node >> min(generations, 63)


@inlined
def _largest_node(start: float, end: float, level: int) -> int:
    """Return the first level, from `level` on, with a node that begins at `start` and fits."""
    level = max(level, 1 - math.frexp(end - start)[1])
    if start == 0:
        return level
    fraction, exponent = math.frexp(start)
    digits = int(math.ldexp(fraction, 53))
    return max(level, 54 - exponent - math.frexp(float(digits & -digits))[1])


@routine
def _reach(
    tree: Tree, paths: Lanes, d: int, level: int, node: int, known: Pointer, nodes: Pointer
) -> None:
    """Draw what is missing of the way down to a node.

    Level l holds (W, H) of both children of node known[l] for each noise, and level 0 a root.
    """
    top = level
    while top >= 0 and known[top] != _ancestor(node, level - top + (top > 0)):
        top -= 1
    for n in range(top + 1, level + 1):
        parent = known[n] = _ancestor(node, level - n + (n > 0))
        length = math.ldexp(tree.root_length, -max(n - 1, 0))
        for i in range(d):
            pair = nodes + 4 * (n * d + i)
            _normals(tree, paths, n, parent, i, pair)
            if n == 0:
                pair[0], pair[1] = pair[0] * math.sqrt(length), pair[1] * math.sqrt(length / 12)
                pair[2], pair[3] = pair[0], pair[1]
            else:
                whole = nodes + (4 * ((n - 1) * d + i) + 2 * (parent & 1))
                shift, tilt = math.sqrt(length / 16) * pair[0], math.sqrt(length / 48) * pair[1]
                pair[0], pair[1], pair[2], pair[3] = halves(whole[0], whole[1], shift, tilt)


@lean_kernel
def uneven_integrals(
    tree: Tree,
    first_block: int,
    cuts: Array,
    levels: Array,
    d: int,
    pairs: Array,
    triples: Array,
    known: Array,
    work: Array,
    stop: Array,
    out: Array,
) -> None:
    """Fill out[block, step], where a step spans `tree.group` intervals between the `cuts`.

    An interval is tiled by nodes of its `levels` or deeper, down to `tree.depth`. `known` has
    an entry for each level, and `work` has width + 2 d + 2 + 4 d (depth + 1) vectors.
    """
    blocks, steps, width, _ = out.shape
    layout, leaf = layout_of(d, pairs, triples), lanes_of(work)
    shapes, rest, nodes = leaf + width, leaf + (width + 2 * d), leaf + (width + 2 * d + 2)
    sampling = tree.sample_areas and len(pairs) > 0
    for block in range(blocks):
        paths = lane_numbers() + (first_block + block) * LANES
        for n in range(len(known)):
            known[n] = -1
        for step in range(steps):
            row = lanes_of(out) + (block * steps + step) * width
            clear(row, width)
            for cut in range(step * tree.group, (step + 1) * tree.group):
                start = cuts[cut]
                while start < cuts[cut + 1]:
                    if is_set(scalars_of(stop)):
                        return
                    level = _largest_node(start, cuts[cut + 1], levels[cut])
                    node, length = (
                        int(math.ldexp(start, level)),
                        math.ldexp(tree.root_length, -level),
                    )
                    start, side = start + math.ldexp(1.0, -level), node & 1
                    _reach(tree, paths, d, level, node, scalars_of(known), nodes)
                    for i in range(d):
                        pair = nodes + (4 * (level * d + i) + 2 * side)
                        leaf[i], leaf[d + i] = pair[0], pair[1]
                        if sampling:
                            _normals(
                                tree, paths, level, node >> 1, SHAPE_STREAMS + i, shapes + 2 * i
                            )
                    for m in range(len(pairs)):
                        i, j = pairs[m, 0], pairs[m, 1]
                        area = leaf[d + i] * leaf[j] - leaf[i] * leaf[d + j]
                        if sampling:
                            stream = AREA_STREAMS + j * (j - 1) // 2 + i
                            _normals(tree, paths, level, node >> 1, stream, rest)
                            shape_i, shape_j = shapes[2 * i + side], shapes[2 * j + side]
                            area = bridge_area(
                                area, leaf[d + i], leaf[d + j], shape_i, shape_j, rest[side], length
                            )
                        leaf[2 * d + m] = area
                    append(layout, row, leaf, length, length / 30)
            span = cuts[(step + 1) * tree.group] - cuts[step * tree.group]
            finish(d, row, span * tree.root_length)
