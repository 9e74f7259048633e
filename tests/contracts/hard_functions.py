"""The table of functions of time that are hard to follow, and references that know their breaks."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import riccati_sde as rs

KNOTS = np.linspace(0, 1, 400)
HEIGHTS = 1 + 0.5 * np.sin(7 * KNOTS) + 0.2 * np.random.default_rng(0).uniform(-1, 1, 400)
# Its knots are 0.30000000000000004 and their like, and still mean the samples.
TENTHS, LEVELS = np.arange(10) * 0.1, np.array([0, 2, 1, 3, 0.5, 0.5, 0, 1, 2, 1])
SPIKE_KNOTS, SPIKE_HEIGHTS = [0, 0.6, 0.6 + 2e-6, 0.6 + 4e-6, 1], [0, 0, 5e5, 0, 0]


@dataclass(frozen=True)
class Hard:
    """A function f >= 0 of the share s of the span, whose mean is about 1.

    It is smooth between its `breaks`. If it has a `table`, that is how a user would give it.
    """

    name: str
    f: Callable
    breaks: tuple = ()
    table: tuple | None = None  # knots, values, and an interpolation or "DataArray"
    span: tuple = (0.0, 1.0)

    @property
    def length(self):
        return self.span[1] - self.span[0]

    def time(self, share):
        return self.span[0] + self.length * np.asarray(share)

    def given(self, base=0.0, scale=1.0):
        """Return base + scale f as a user passes it; both may be arrays."""
        if self.table is None:
            return lambda t: base + np.multiply(scale, self.f((t - self.span[0]) / self.length))
        knots, values, kind = self.table
        values = np.array([base + np.multiply(scale, value) for value in values])
        if kind != "DataArray":
            return rs.Curve(self.time(knots), values, kind)
        dims = ["time", "a", "b"][: values.ndim]
        return xr.DataArray(values, {"time": self.time(knots)}, dims).transpose(..., "time")

    def flow(self, rate, start, begin=0.0, end=1.0):
        """Solve y' = rate(s, f(s), y) from one share to another, either way, by SciPy.

        Each smooth piece is solved alone, in the root of s, which also removes a singular start.
        """
        low, high = sorted([begin, end])
        edges = np.sqrt(np.union1d([low, high], [s for s in self.breaks if low < s < high]))
        y = np.array(start, float, ndmin=1)
        for a, b in pairwise(edges if begin < end else edges[::-1]):
            inner = np.sort([a + 1e-9 * (b - a), b - 1e-9 * (b - a)])

            def in_root(r, y, inner=inner):
                r = min(max(r, inner[0]), inner[1])
                return 2 * r * np.asarray(rate(r * r, self.f(r * r), y))

            options = {"rtol": 1e-11, "atol": 1e-14, "first_step": abs(b - a)}
            y = solve_ivp(in_root, (a, b), y, "DOP853", **options).y[:, -1]
        return y

    def integral(self, begin=0.0, end=1.0):
        """Return the integral of f between two shares."""
        return self.flow(lambda s, f, y: [f], 0, begin, end).item()


def _pulse(s):
    return 1000.0 * (0.3137 <= s < 0.3147)


def _kinks(s):
    return np.interp(s, KNOTS, HEIGHTS)


def _held(s):
    return LEVELS[min(int(10 * s + 1e-12), 9)]


def _bell(s):
    return np.exp(-0.5 * ((s - 0.6123) / 2e-4) ** 2) / (2e-4 * np.sqrt(2 * np.pi))


_WAVE = CubicSpline(KNOTS[::21], HEIGHTS[::21])

HARD = [
    Hard("pulse", _pulse, (0.3137, 0.3147)),
    Hard("bell", _bell, tuple(0.6123 + 2e-4 * np.arange(-8, 9, 2))),
    Hard("jump", lambda s: 0.25 + 1.25 * (s >= 0.4321), (0.4321,)),
    Hard("jump-after-sample", lambda s: 1.5 * (s > 0.3), (0.3,)),
    Hard("jump-on-sample", lambda s: 1.5 * (s >= 0.7) + 0.5, (0.7,)),
    Hard("kinks", _kinks, tuple(KNOTS)),
    Hard("singular-start", lambda s: 0.5 / s**0.5),
    Hard("pulse-in-microseconds", _pulse, (0.3137, 0.3147), span=(0.0, 1e-6)),
    Hard("late-pulse", _pulse, (0.3137, 0.3147), span=(1000.0, 1050.0)),
    Hard("linear-curve", _kinks, tuple(KNOTS), (KNOTS, HEIGHTS, "linear")),
    Hard("held-curve", _held, tuple(np.arange(10) / 10), (TENTHS, LEVELS, "hold")),
    Hard("cubic-curve", _WAVE, tuple(KNOTS[::21]), (KNOTS[::21], HEIGHTS[::21], "cubic")),
    Hard(
        "spike-in-a-DataArray",
        lambda s: np.interp(s, SPIKE_KNOTS, SPIKE_HEIGHTS),
        tuple(SPIKE_KNOTS),
        (SPIKE_KNOTS, SPIKE_HEIGHTS, "DataArray"),
    ),
]


def each_hard_function(where=lambda hard: True):
    """Run a test on the table, or on the rows that have a meaning for it."""
    rows = [hard for hard in HARD if where(hard)]
    return pytest.mark.parametrize("hard", rows, ids=[hard.name for hard in rows])


def right_or_warned(compute, expected, rtol):
    """Require a result that is right, unless it comes with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rs.SolverWarning)
        found = compute()
    if not caught:
        np.testing.assert_allclose(found, expected, rtol)
