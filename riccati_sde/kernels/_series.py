"""Steps y <- exp(M) y or y <- (I + M) y with M = sum_k weight_k basis_k: Magnus and Neumann."""

import math
from typing import NamedTuple

from .._base import Array
from ._assembly import Basis, assemble
from ._blocks import LANES
from ._compile import lean_kernel, routine
from ._frames import add_growth, clearance, divide, orthonormalise
from ._lanes import (
    Pointer,
    every,
    is_set,
    lanes_of,
    scalars_of,
    splat,
)
from ._weights import Polynomials, evaluate, row_for
from .exponential import (
    Dense,
    Operator,
    apply_dense,
    apply_in_lanes,
    degree_for,
    form_dense,
    form_in_lanes,
    multiply,
)

LINEAR, TWO_SIDED, QUADRATIC, GROWING = range(4)
EVENT_HEADER = 4  # path, step, and the start and length of the sub-step as shares of the step

# Between renormalisations, the condition number of a frame grows by exp(2 * strain) at most.
_MAX_STRAIN = 2.0


class Rule(NamedTuple):
    """A step is cut into pieces of norm `piece_norm`; degree m serves norms up to reach[m].

    Beyond `form_from` pieces, exp(M) is formed once for all of them.
    """

    kind: int
    piece_norm: float
    reach: Array
    form_from: float


@routine
def copy_scaled(
    p: int, cols: int, source: Pointer, scale: Pointer, inverse: bool, target: Pointer
) -> None:
    for row in range(p):
        factor = 1.0 / scale[row] if inverse else scale[row]
        for col in range(cols):
            target[col * p + row] = source[col * p + row] * factor


@routine
def _record(source: Pointer, count: int, lane: int, event: Pointer, offset: int) -> None:
    for n in range(count):
        event[offset + n] = scalars_of(source)[n * LANES + lane]


@lean_kernel
def advance(
    polynomials: Polynomials,
    basis: Basis,
    rule: Rule,
    integrals: Array,
    state: Array,
    strain: Array,
    live: tuple[int, int],
    slots: Array,
    snapshots: Array,
    events: Array,
    work: Array,
    dense: Dense | None,
    powers: Array | None,
    growth: Array | None,
    stop: Array,
) -> int:
    """Take the steps of integrals[block, step], and return how many sub-steps may hold a pole.

    The state after a step goes to snapshots[block, slots[step]] unless the slot is negative.
    Sub-steps that may hold a pole fill the rows of `events` while there is room: the header, the
    entries of M, and the frame before. `work` has `work_size` vectors. Without `dense`, exp(M) is
    formed only if there is room for three matrices in `powers`. growth[block, col] sums the
    logarithms of what orthonormalising takes from each column. What is None is not compiled.
    """
    blocks, steps, width, _ = integrals.shape
    _, cols, p, _ = state.shape
    size, entry_count, found = p * cols, len(basis.columns), 0
    y, following, spare = lanes_of(work), lanes_of(work) + size, lanes_of(work) + 2 * size
    weights = spare + size
    entries = weights + polynomials.weights
    M = Operator(p, scalars_of(basis.row_starts), scalars_of(basis.columns), entries)
    scale, reach = scalars_of(basis.scale), scalars_of(rule.reach)
    for block in range(blocks):
        lanes = (live[0] - block * LANES, live[1] - block * LANES)
        copy_scaled(p, cols, lanes_of(state) + block * size, scale, True, y)
        for step in range(steps):
            row = lanes_of(integrals) + (block * steps + step) * width
            evaluate(polynomials, step, row, weights)
            norm = assemble(basis, step, weights, entries)
            pieces, share, formed = 1, 1.0, False
            if not norm < 1e300:
                for n in range(size):
                    y[n] = splat(math.nan)
                norm = 0.0
            elif norm > rule.piece_norm:
                cuts = norm / rule.piece_norm
                formed = cuts > rule.form_from and (dense is not None or powers is not None)
                squarings = math.ceil(math.log2(cuts)) if formed and rule.kind == LINEAR else 0
                pieces = 1 if squarings > 0 else math.ceil(cuts)
                share = 0.5**squarings / pieces
                for e in range(entry_count):
                    entries[e] *= share
                norm *= share
                if dense is not None and formed:
                    form_dense(dense, M, reach, share, squarings, lanes)
                if powers is not None and formed:
                    form_in_lanes(M, degree_for(reach, norm), squarings, lanes_of(powers))
            for piece in range(pieces):
                if is_set(scalars_of(stop)):
                    return 0
                if rule.kind != LINEAR and strain[block] > _MAX_STRAIN:
                    # Without poles V = I is safe, and it keeps u accurate however large it grows.
                    if rule.kind == TWO_SIDED:
                        divide(p, cols, y)
                    elif growth is not None:
                        add_growth(p, cols, y, spare, lanes_of(growth) + block * cols)
                    else:
                        orthonormalise(p, cols, y)
                    strain[block] = 0.0
                strain[block] += norm
                if dense is not None:
                    apply_dense(dense, M, reach, share, formed, cols, y, following, lanes)
                elif powers is not None and formed:
                    multiply(p, cols, lanes_of(powers), y, following)
                else:
                    apply_in_lanes(M, degree_for(reach, norm), cols, y, following, spare)
                if rule.kind == QUADRATIC:
                    margin = clearance(p, cols, y, following, spare)
                    if not every(margin > 0.0):
                        spare[0] = margin
                        for lane in range(max(lanes[0], 0), min(lanes[1], LANES)):
                            if scalars_of(spare)[lane] > 0 or math.isnan(scalars_of(y)[lane]):
                                continue
                            if found < len(events):
                                event = row_for(events, found)
                                event[0], event[1] = block * LANES + lane, step
                                event[2], event[3] = piece / pieces, 1 / pieces
                                _record(entries, entry_count, lane, event, EVENT_HEADER)
                                _record(y, size, lane, event, EVENT_HEADER + entry_count)
                            found += 1
                y, following = following, y
            if slots[step] >= 0:
                target = lanes_of(snapshots) + (block * snapshots.shape[1] + slots[step]) * size
                copy_scaled(p, cols, y, scale, False, target)
        copy_scaled(p, cols, y, scale, False, lanes_of(state) + block * size)
    return found


def work_size(polynomials: Polynomials, basis: Basis, cols: int) -> int:
    p = len(basis.scale)
    return 3 * p * cols + polynomials.weights + len(basis.columns) + 1
