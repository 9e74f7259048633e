"""Signs that the steps are too long for a scheme's error to mean anything."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..._base import EPSILON, Array, Matrix, Remark, nudged
from ..._numerics import SCANNED_TIMES, Signals, Variation, scan
from ...equations import bracket
from ...noise import NoiseGrid
from ...schemes import Step

_EXPLICIT_LIMIT = 2.0  # Euler's step is stable up to this rate times h.
# For dy = -k y dt + dW, the stationary variance is 2% too large at k h = 2, and 12% at 4.
_NOISE_LIMIT = 2.0
_FORCING_LIMIT = 4.0  # A forced response, or noise that multiplies, is then off by about as much.
_STEPS_WITH_EIGENVALUES = 16  # Of more steps, a sample has its eigenvalues computed,
_STEPS_WITH_MEANS = 256  # and its means.
# The scan of a large problem should cost no more than its run, so it goes by the steps.
_LEAST_TIMES, _MOST_TIMES = 32, 1 << 14
_CHEAP_ENTRIES = 1 << 22  # So many take a few milliseconds to scan.
_EXAMINED_PAIRS = 1000  # of more, a sample is taken
_STEPS_IN_PANEL = 8  # So many follow whatever one polynomial of the scan does.
_MISSED_SHARE = 0.005  # of a coefficient's spread; an oscillation of 2 radians a step misses this
_NEAR_NODE = 1e-3  # of a step; a smooth function read so far either side has the node's mean
_SINGULAR = 100.0  # A value so many times larger at an end than next to it is singular there.
_NUDGES = 128  # in a step, for a slope


def explicit_remark(h: Array | float, drift: Matrix, diffusions: list[Matrix]) -> Remark | None:
    """Check the stability of a scheme that does not exponentiate."""
    for measure in (_row_sum_norm, _spectral_radius):  # The cheap bound settles most cases.
        rate = float(np.max(h)) * (measure(drift) + sum(measure(a) ** 2 for a in diffusions))
        if rate <= _EXPLICIT_LIMIT:
            return None
    return stability_remark(rate)


def stability_remark(rate_times_step: float) -> Remark | None:
    excess = min(rate_times_step / _EXPLICIT_LIMIT, np.finfo(float).max)
    return _advice("an explicit scheme may be unstable on them", excess) if excess > 1 else None


def magnus_remark(
    step: Step, order: float, scale: Array, *, has_offsets: bool = True
) -> Remark | None:
    """Check that the brackets of a Magnus step are corrections, not its main part."""

    def norm(a: Matrix | None) -> float:
        if a is None:
            return 0.0
        balanced = a * scale / scale[:, None]
        return max(_row_sum_norm(balanced), _row_sum_norm(_transposed(balanced)))

    h, limit = float(np.max(step.h)), _NOISE_LIMIT if has_offsets else _FORCING_LIMIT
    rates = [norm(step.drift_brackets[i]) / norm(a) / limit for i, a in step.diffusions.items()]
    pairs = sorted(step.pairs)[:: 1 + len(step.pairs) // _EXAMINED_PAIRS]
    rates += [norm(bracket(*map(step.diffusions.get, pair))) / _FORCING_LIMIT for pair in pairs]
    with_rate = norm(bracket(step.drift_rate, step.drift)) if order >= 1 else 0.0
    if with_rate:
        rates.append(with_rate / norm(step.drift_rate) / _FORCING_LIMIT)
    excess = h * max(max(rates, default=0), (with_rate / 12) ** (1 / 3))
    return _advice("the Magnus series may not converge on them", excess) if excess > 1 else None


def variation_remark(
    signals: Signals | None, grid: NoiseGrid, harmful: Callable[[Array], Array]
) -> Remark | None:
    """Check that the steps follow the coefficients. `harmful` picks the jumps that count."""
    if signals is None:
        return None
    affordable = max(_LEAST_TIMES, 4 * grid.steps, _CHEAP_ENTRIES // signals.entries)
    points = max(min(affordable, SCANNED_TIMES), min(2 * grid.steps, _MOST_TIMES))
    most_panels = max(points // 16, _LEAST_TIMES)
    variation = scan(signals, grid.span, _MISSED_SHARE, points=points, most_panels=most_panels)
    is_curved = variation.curvature.any() or len(variation.kinks)
    if is_curved and (excess := _missed(variation, grid)) > 1:
        return _advice("a coefficient changes too fast for them", excess)
    return grid.jump_remark(harmful(variation.jumps))


def reading_times(
    grid: NoiseGrid, nodes: Array, values: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Return where to read `values` for the step before each of these nodes, and for that after.

    A jump that counts as on a node is read on each side. An end of the span at which the values are
    singular is read a quarter of a step inside.
    """
    times = grid.times(nodes)
    reach = np.minimum(grid.slack(nodes), _NEAR_NODE * grid.shortest_steps(nodes))
    before, after = nudged(times - reach, -1), nudged(times + reach, 1)
    for row in np.flatnonzero((nodes == 0) | (nodes == grid.steps)):
        neighbour = grid.times(np.array(1 if nodes[row] == 0 else grid.steps - 1))
        near, inside = times[row] + (neighbour - times[row]) * np.array([EPSILON**2, 1 / 4])
        near = np.nextafter(near, neighbour)
        at_end, within = np.abs(values(np.array([near, inside]))).reshape(2, -1)
        is_singular = ((at_end > _SINGULAR * within) & (within > 0)).any()
        before[row] = after[row] = inside if is_singular else near
    return before, after


def _missed(variation: Variation, grid: NoiseGrid) -> float:
    """Return by what factor the steps are too few for their two points to give the means."""
    edges, signals = variation.edges, variation.signals
    ends = grid.nearest_nodes(edges).clip(0, grid.steps)
    narrow = variation.is_unfinished | (np.diff(ends) < _STEPS_IN_PANEL)
    if not narrow.any():
        return 0.0
    first, last = np.maximum(ends[:-1] - 1, 0)[narrow], np.minimum(ends[1:] + 1, grid.steps)[narrow]
    first[1:] = np.maximum(first[1:], last[:-1])
    counts = np.cumsum(last - first)
    ranks = np.unique(np.linspace(0, counts[-1] - 1, _STEPS_WITH_MEANS).astype(np.int64))
    panel = np.searchsorted(counts, ranks, "right")
    steps = last[panel] - (counts[panel] - ranks)
    left, right = grid.times(steps), grid.times(steps + 1)
    smooth = np.searchsorted(variation.jumps, left) == np.searchsorted(
        variation.jumps, right, "right"
    )
    left, right = left[smooth], right[smooth]
    if not len(left):
        return 0.0

    def integrals(starts: Array, stops: Array, points: int) -> Array:
        nodes, weights = np.polynomial.legendre.leggauss(points)
        halves = (stops - starts)[:, None] / 2
        values = signals((starts[:, None] + halves * (1 + nodes)).ravel())
        return halves * (weights @ values.reshape(len(starts), points, -1))

    cuts = np.union1d(edges, [left, right])
    owner = np.searchsorted(left, cuts[:-1], "right") - 1
    inside = (owner >= 0) & (cuts[1:] <= right[owner])
    miss = integrals(left, right, 2)
    np.subtract.at(miss, owner[inside], integrals(cuts[:-1][inside], cuts[1:][inside], 7))
    miss = abs(miss).sum(axis=0) * counts[-1] / len(ranks)
    excess = (miss / (_MISSED_SHARE * variation.spread * (edges[-1] - edges[0]))).max()
    if excess <= 1:
        return 0.0
    # Once the two points see nothing of an oscillation, only its slope tells how fast it is.
    middles, nudge = (left + right) / 2, (right - left) / _NUDGES
    turns = (
        abs(signals(middles + nudge) - signals(middles)).mean(axis=0) * _NUDGES / variation.spread
    )
    return float(
        max(excess ** (1 / 4), min(turns.max() / 2, _NUDGES) * variation.is_unfinished.any())
    )


def _advice(fault: str, excess: float) -> Remark:
    return Remark("long steps", {"fault": fault, "factor": np.ceil(excess)})


def _transposed(a: Matrix) -> Matrix:
    return a.T if a.ndim == 2 else a.swapaxes(1, 2)


def _row_sum_norm(a: Matrix) -> float:
    return float(abs(a).sum(axis=-1).max())


def _spectral_radius(a: Matrix) -> float:
    if sparse.issparse(a):
        return _row_sum_norm(a)
    some = a if a.ndim == 2 else a[:: -(-len(a) // _STEPS_WITH_EIGENVALUES)]
    return float(abs(np.linalg.eigvals(some)).max())
