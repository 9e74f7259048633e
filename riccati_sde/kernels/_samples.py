"""The samples of a discrete loop, as a short program of multiply-adds."""

from .._base import Array
from ._compile import kernel
from ._lanes import is_set, lanes_of, scalars_of, splat, where
from ._weights import row_for


@kernel
def take_samples(
    program: Array,
    factors: Array,
    thresholds: Array,
    inputs: int,
    scale: float,
    integrals: Array,
    state: Array,
    slots: Array,
    snapshots: Array,
    work: Array,
    stop: Array,
) -> None:
    """Move state[block] = (x, regime, cost), and store it in snapshots[block, slots[step]].

    `work` holds (x, 1, u, the next x, the cost added, the w_k), and then the next state. Row
    (i, a, b) of `program` adds work[a] work[b] to work[i], times its factor for the step and the
    regime. The w_k are `scale` times the increments. With regimes, the next one is the number of
    this one's `thresholds` that the last w_k exceeds.
    """
    blocks, steps, width, _ = integrals.shape
    size, regimes, count = state.shape[2], len(thresholds), len(program)
    n, v, code = size - 2, lanes_of(work), scalars_of(program)
    moved = n + 1 + inputs
    first_w, noises = moved + n + 1, len(work) - size - (moved + n + 1)
    new = v + (first_w + noises)
    for block in range(blocks):
        now = lanes_of(state) + block * size
        for step in range(steps):
            if is_set(scalars_of(stop)):
                return
            increments = lanes_of(integrals) + (block * steps + step) * width
            for k in range(noises):
                v[first_w + k] = scale * increments[k]
            for i in range(n):
                v[i] = now[i]
            v[n] = splat(1.0)
            factor = row_for(factors, step)
            for regime in range(regimes):
                for i in range(n + 1, first_w):
                    v[i] = splat(0.0)
                for e in range(count):
                    term = factor[regime * count + e] * v[code[3 * e + 1]]
                    v[code[3 * e]] += term * v[code[3 * e + 2]]
                following = splat(0.0)
                for j in range(regimes - 1):
                    is_beyond = v[first_w + noises - 1] > thresholds[regime, j]
                    following += where(is_beyond, splat(1.0), splat(0.0))
                # Later regimes overwrite the lanes that are theirs.
                is_here = now[n] > regime - 0.5
                for i in range(n):
                    new[i] = where(is_here, v[moved + i], new[i])
                new[n] = where(is_here, following, new[n])
                new[n + 1] = where(is_here, now[n + 1] + v[moved + n], new[n + 1])
            for i in range(size):
                now[i] = new[i]
            if slots[step] >= 0:
                saved = lanes_of(snapshots) + (block * snapshots.shape[1] + slots[step]) * size
                for i in range(size):
                    saved[i] = new[i]
