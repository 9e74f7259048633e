"""The layout that kernels work on: blocks of paths, with the path as the innermost axis."""

import math

import numpy as np

from .._base import Array

LANES = 16
_CACHE_LINE = 8  # in float64 entries


def empty_blocks(*shape: int) -> Array:
    """Return an array of shape (*shape, LANES) that starts on a cache line."""
    size = math.prod(shape) * LANES
    room = np.empty(size + _CACHE_LINE)
    start = -(room.__array_interface__["data"][0] // 8) % _CACHE_LINE
    return room[start : start + size].reshape(*shape, LANES)


def to_blocks(by_path: Array) -> Array:
    """Turn (blocks * LANES, ...) into (blocks, ..., LANES)."""
    shape = (len(by_path) // LANES, *by_path.shape[1:])
    blocks = empty_blocks(*shape)
    blocks[...] = np.moveaxis(by_path.reshape(shape[0], LANES, *shape[1:]), 1, -1)
    return blocks


def from_blocks(blocks: Array) -> Array:
    """Turn (blocks, ..., LANES) into (blocks * LANES, ...)."""
    return np.moveaxis(blocks, -1, 1).reshape(len(blocks) * LANES, *blocks.shape[1:-1])
