"""Sums that run along a path: the Wiener path itself, and a quadratic cost."""

from .._base import Array
from ._compile import inlined, lean_kernel
from ._lanes import Lanes, Pointer, lanes_of, splat
from ._weights import row_for


@lean_kernel
def add_increments(integrals: Array, W: Array, slots: Array, snapshots: Array) -> None:
    """Move W[block] along the steps, and store it in snapshots[block, slots[step]]."""
    blocks, steps, width, _ = integrals.shape
    d = W.shape[1]
    for block in range(blocks):
        for i in range(d):
            total = lanes_of(W)[block * d + i]
            for step in range(steps):
                total += lanes_of(integrals)[(block * steps + step) * width + i]
                if slots[step] >= 0:
                    lanes_of(snapshots)[(block * snapshots.shape[1] + slots[step]) * d + i] = total
            lanes_of(W)[block * d + i] = total


@inlined
def quadratic(form: Pointer, n: int, x: Pointer) -> Lanes:
    total = splat(form[n * (n + 1) + n])
    for i in range(n):
        partial = splat(form[i * (n + 1) + n])
        for j in range(i, n):
            partial += form[i * (n + 1) + j] * x[j]
        total += partial * x[i]
    return total


@lean_kernel
def add_quadratic(states: Array, n: int, forms: Array, weights: Array, cost: Array) -> None:
    """Add weights[time] z' forms[time] z to cost[block], with z = (states[block, time, :n], 1).

    Each row of `forms` is a flattened upper triangular matrix of size n + 1.
    """
    blocks, times, _, stride, _ = states.shape
    for block in range(blocks):
        for time in range(times):
            x, form = lanes_of(states) + (block * times + time) * stride, row_for(forms, time)
            lanes_of(cost)[block] += weights[time] * quadratic(form, n, x)
