"""Steps y <- table (y, W, H, Z) + offset, in which Z are normal numbers beside the Wiener path."""

from ..._base import Array
from .._blocks import LANES
from .._compile import kernel
from .._lanes import is_set, lane_numbers, lanes_of, scalars_of, splat
from .._random import box_muller, random_words
from .._weights import row_for

_STREAMS = 1 << 29  # beyond those of the noises, and below those of their areas


@kernel
def gaussian_steps(
    tables: Array,
    offsets: Array,
    key: tuple[int, int],
    first_block: int,
    stamps: Array,
    integrals: Array,
    state: Array,
    slots: Array,
    snapshots: Array,
    work: Array,
    stop: Array,
) -> None:
    """Take the steps of integrals[block, step]. `stamps` tell the steps apart, for their Z.

    A table and an offset have an even number of rows; `work` has a vector for each column, and
    one more.
    """
    blocks, steps, width, _ = integrals.shape
    size = state.shape[1] * state.shape[2]
    z, count = lanes_of(work), 2 * size + width
    for block in range(blocks):
        y, paths = lanes_of(state) + block * size, lane_numbers() + (first_block + block) * LANES
        for step in range(steps):
            if is_set(scalars_of(stop)):
                return
            for n in range(size):
                z[n] = y[n]
            for n in range(width):
                z[size + n] = lanes_of(integrals)[(block * steps + step) * width + n]
            level, node = stamps[step] & 255, (stamps[step] >> 8) & ((1 << 56) - 1)
            for n in range(0, size, 2):
                first, second = random_words(key, paths, level, node, 0, _STREAMS + n)
                z[size + width + n], z[size + width + n + 1] = box_muller(first, second)
            table, offset = row_for(tables, step), row_for(offsets, step)
            for row in range(0, size, 2):
                upper, lower = splat(offset[row]), splat(offset[row + 1])
                for n in range(count):
                    value = z[n]
                    upper += table[row * count + n] * value
                    lower += table[(row + 1) * count + n] * value
                y[row] = upper
                if row + 1 < size:
                    y[row + 1] = lower
            if slots[step] >= 0:
                target = lanes_of(snapshots) + (block * snapshots.shape[1] + slots[step]) * size
                for n in range(size):
                    target[n] = y[n]
