"""The switches of a Markov chain, and the Brownian tree's values at their times."""

import math
from typing import NamedTuple

import numpy as np

from ..._base import Array
from .._blocks import LANES
from .._compile import inlined, lean_kernel, routine
from .._lanes import (
    Lanes,
    Pointer,
    every,
    lane_numbers,
    lanes_of,
    reinterpret,
    scalars_of,
    splat,
    where,
)
from .._random import box_muller, philox, uniform
from ._brownian import Tree, halves


class Chain(NamedTuple):
    """The rate of leaving each regime, and the cumulative chances of where to."""

    rates: Array
    destinations: Array


class Clocks(NamedTuple):
    """What a chain draws from, in the windows between `edges`.

    Without `first`, jump n of a path has the counter (path, n) under `key`. Otherwise the chain
    starts afresh in each window, with the standard holding time first[path, window], whose bits
    are also the key.
    """

    key: tuple[int, int]
    edges: Array
    first: Array


@routine
def _uniforms(key: tuple[int, int], path: int, jump: int, out: Pointer) -> None:
    """Draw two numbers for each of LANES jumps from `jump` on, a multiple of LANES."""
    zero = lane_numbers() & 0
    first, second = philox(key, zero + path, lane_numbers() + jump, zero + (jump >> 32), zero)
    out[0], out[1] = uniform(first), uniform(second)


@inlined
def _step_at(nodes: Array, time: float) -> int:
    step, count = 0, len(nodes) - 1
    while count > 1:
        half = count >> 1
        step, count = step + half * (nodes[step + half] <= time), count - half
    return step


@lean_kernel
def draw_switches(
    chain: Chain,
    clocks: Clocks,
    nodes: Array,
    first_path: int,
    state: Array,
    work: Array,
    counts: Array,
    shares: Array,
) -> int:
    """Return the number of switches between the `nodes`, and list them while there is room.

    counts[:, n] are the path, the step and the new regime of switch n, which comes after shares[n]
    of its step. state[block] holds the regime, the time of the next switch, and the number of
    holding times drawn so far.
    """
    found, drawn, is_observed = 0, scalars_of(work), clocks.first.size > 0
    for path in range(len(state) * LANES):
        own = state[path // LANES, :, path % LANES]
        regime, due, jump = int(own[0]), own[1], int(own[2])
        key, number, known = clocks.key, first_path + path, -1
        for window in range(len(clocks.edges) - 1):
            if is_observed:
                holding = clocks.first[path, window]
                bits = int(np.float64(holding).view(np.int64))
                key, number, jump, known = (bits >> 32, bits), 0, 1, -1
                due = clocks.edges[window] + holding / chain.rates[regime]
            while due < clocks.edges[window + 1]:
                if known != jump - jump % LANES:
                    known = jump - jump % LANES
                    _uniforms(key, number, known, lanes_of(work))
                if jump > 0:
                    chances, regime = regime, 0
                    while chain.destinations[chances, regime] < drawn[LANES + jump - known]:
                        regime += 1
                    if found < len(shares):
                        step = _step_at(nodes, due)
                        counts[0, found], counts[1, found], counts[2, found] = path, step, regime
                        share = (due - nodes[step]) / (nodes[step + 1] - nodes[step])
                        shares[found] = min(max(share, 0.0), 1.0)
                    found += 1
                due -= math.log(drawn[jump - known]) / chain.rates[regime]
                jump += 1
        own[0], own[1], own[2] = regime, due, jump
    return found


@routine
def _normals(tree: Tree, paths: Lanes, level: int, nodes: Lanes, noise: int, out: Pointer) -> None:
    place = (nodes >> 32 << 8) | level
    first, second = philox((tree.key0, tree.key1), paths, nodes, place, (paths & 0) + noise)
    out[0], out[1] = box_muller(first, second)


@inlined
def _passed(
    sums: tuple[Lanes, Lanes], share: Lanes, length: Lanes, W: Lanes, H: Lanes
) -> tuple[Lanes, Lanes]:
    """Move W and its time integral over a share of a node, along the mean path given W and H."""
    square = share * share
    rise = share * W + 6.0 * (share - square) * H
    area = share * sums[0] + square * (0.5 * W + (3.0 - 2.0 * share) * H)
    return sums[0] + rise, sums[1] + length * area


@lean_kernel
def tree_values(tree: Tree, places: Array, work: Array, out: Array) -> None:
    """Fill out[noise] with W and its time integral, from the start of a root to a position.

    `places` holds the paths and those roots, as the bits of words; the positions, in roots from
    there; and the levels below which the mean path serves. Each lane goes its own way down.
    """
    blocks, normals, zero, one = places.shape[1] // LANES, lanes_of(work), splat(0.0), splat(1.0)
    for n in range(len(out) * blocks):
        place, noise = lanes_of(places) + n % blocks, n // blocks
        paths, nodes = reinterpret(place[0]), reinterpret(place[blocks])
        rest, levels = place[2 * blocks], place[3 * blocks]
        sums, length, level = (zero, zero), splat(tree.root_length), 0
        while True:
            _normals(tree, paths, np.intp(0), nodes, noise, normals)
            W, H = (
                math.sqrt(tree.root_length) * normals[0],
                math.sqrt(tree.root_length / 12) * normals[1],
            )
            if every(one > rest):
                break
            passes = where(one > rest, zero, one)
            sums, rest = _passed(sums, passes, length, W, H), rest - passes
            nodes += (reinterpret(passes) >> 52) & 1
        while True:
            stays = one > where(rest > zero, levels - level, zero)
            if every(stays):
                break
            whole, level = math.ldexp(tree.root_length, -level), level + 1
            _normals(tree, paths, level, nodes, noise, normals)
            shift, tilt = math.sqrt(whole / 16) * normals[0], math.sqrt(whole / 48) * normals[1]
            left_W, left_H, right_W, right_H = halves(W, H, shift, tilt)
            is_left = splat(0.5) > rest
            passes = where(stays, zero, where(is_left, zero, one))
            length = where(stays, length, 0.5 * length)
            sums = _passed(sums, passes, length, left_W, left_H)
            rest = where(stays, rest, 2.0 * rest - passes)
            W = where(stays, W, where(is_left, left_W, right_W))
            H = where(stays, H, where(is_left, left_H, right_H))
            nodes = (nodes << 1) + ((reinterpret(passes) >> 52) & 1)
        target = lanes_of(out) + (n + noise * blocks)
        target[0], target[blocks] = _passed(sums, rest, length, W, H)
