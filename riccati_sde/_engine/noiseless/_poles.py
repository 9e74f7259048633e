"""The poles that a step in another chart has passed."""

import numpy as np

from ..._numerics import CollocationStep
from ..steppers import ON_BOUNDARY, REAL_ROOT, pencil_roots
from ._chart import Chart


def poles_in(chart: Chart, step: CollocationStep) -> tuple[int, float]:
    """Return the number of poles in a step, and the time of the first."""
    if chart.order is None:
        return 0, np.nan
    cols = chart.shape[1]
    V = chart.frames(step.rows)[:, -cols:]
    roots = pencil_roots(V[:-1], np.diff(V, axis=0))
    inside = (
        (abs(roots.imag) < REAL_ROOT) & (roots.real > ON_BOUNDARY) & (roots.real <= 1 + ON_BOUNDARY)
    )
    if not inside.any():
        return 0, np.nan
    k = inside.any(axis=1).argmax()
    gap = step.times[k + 1] - step.times[k]
    time = step.times[k] + gap * roots[k][inside[k]].real.min()
    for _ in range(4):  # The secant method, on ever shorter chords.
        gap /= 30
        V = chart.frames(step.at(np.array([time, time - gap])))[:, -cols:]
        roots = pencil_roots(V[:1], V[:1] - V[1:])[0]
        time += gap * roots[abs(roots).argmin()].real
    return int(inside.sum()), min(time, step.end)
