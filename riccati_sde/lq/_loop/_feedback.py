"""A feedback law, given as a gain or as a policy, that can be evaluated at any (t, y)."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from ..._base import (
    Array,
    CoefficientLike,
    Span,
    as_array,
    sample_count,
    sample_numbers,
    stored_format,
    time_slack,
)
from ..._factors import Factor, Regimes
from ..._numerics import ArrayFunction, Coefficient, takes_factor
from .._model import EVEN_TIMES, UNRESOLVED, Dynamics, default_labels, gain_spline, is_system

if TYPE_CHECKING:
    import control

# A gain, a policy from finite_horizon, a design from lqg, or a controller.
Law: TypeAlias = Union[CoefficientLike, xr.Dataset, "control.StateSpace"]

_COARSE = 0.02  # Half of a table's times may miss the rest by this share; all, by far less.
_MAKERS = {"policy": "finite_horizon", "design": "lqg"}


def as_feedback(
    law: Law, dynamics: Dynamics, span: Span | None, factor: Factor | Regimes | None, affine: bool
) -> "Gain | Policy":
    if is_system(law) or (isinstance(law, xr.Dataset) and "L" in law):
        raise TypeError("K is a controller that reads a sensor, so pass that too, as sensor=.")
    if isinstance(law, xr.Dataset):
        if span is None:
            raise TypeError(
                "K must be a constant matrix, got Dataset. For the gain of a policy at one time, "
                "pass policy.K.sel(time=t)."
            )
        return Policy(law, dynamics, span, factor)
    if factor is None and takes_factor(law):
        raise TypeError(
            "K is a function of two arguments, but there is no factor y. The law is u = -K(t) x: "
            "pass the gain as a matrix or a function of t, not u as a function of (t, x). For a "
            "gain K(t, y), pass factor=."
        )
    return Gain(law, dynamics, affine)


class Gain:
    """u = -Kx."""

    affine = False

    def __init__(self, K: CoefficientLike, dynamics: Dynamics, has_constant: bool) -> None:
        dims = K.dims if isinstance(K, xr.DataArray) else ()
        if "time" in dims and getattr(K, "name", None) == "K":
            raise TypeError(
                "K has a time dimension, and would leave out a policy's feedforward: pass the "
                "whole policy, not policy.K. For the gain alone, pass rs.Curve(K.time, K, 'cubic')."
            )
        axes = [getattr(part, "ndim", 0) for part in K] if isinstance(K, tuple) else None
        if axes in ([2, 2, 1], [3, 3, 2]):
            raise TypeError("K must be the gain alone, got all of (K, S, E) from lqr.")
        if "factor" in dims and dynamics.chain is None:
            raise TypeError(
                "K must not have a factor dimension: pass the whole policy, or select one value "
                "of the factor."
            )
        self.K, self._zeros = dynamics.read(K, "K", "input", "state"), int(has_constant)
        self.constant, self.notes = self.K.function is None, [""]
        self.coefficients = [self.K]

    def at(self, t: float, y: Array | None = None) -> Array:
        """Return the gain on z, with a leading axis if it depends on y."""
        return self._on_z(self.K.at(t, y))

    def over(self, times: Array, y: Array | None) -> Array:
        return self._on_z(self.K.over(times, y) if self.K.uses_time(y) else self.K.at(times[0], y))

    def _on_z(self, K: Array) -> Array:
        return np.concatenate([K, np.zeros((*K.shape[:-1], self._zeros))], axis=-1)


class Policy:
    """u = -Kx + feedforward, from the tables of a policy Dataset."""

    constant = False

    def __init__(
        self, policy: xr.Dataset, dynamics: Dynamics, span: Span, factor: Factor | Regimes | None
    ) -> None:
        stored_format(policy, "discrete policy" if policy.attrs.get("dt") else "policy")
        layout = {"K": ("time", "input", "state"), "feedforward": ("time", "input")}
        require_layout(policy, "policy", layout, dynamics)
        require_time_base(policy, "policy", dynamics)
        self.nodes = _factor_nodes(policy, factor, dynamics.regime_count)
        K = policy["K"].transpose("time", ..., "input", "state")
        feedforward = policy["feedforward"].transpose("time", ..., "input")
        table = np.concatenate([K.values, -feedforward.values[..., None]], axis=-1)
        self.spline = Schedule(policy["time"].values, table, "policy", span, dynamics.dt)
        self.affine, self.notes = bool(table[..., -1].any()), self.spline.notes
        self.coefficients = [Coefficient(self.spline, "the policy", as_array)]
        self._across: dict[float, CubicSpline] = {}

    def at(self, t: float, y: Array | None = None) -> Array:
        """Return the gain on z = (x, 1), with a leading axis if it depends on y."""
        if self.nodes is None or y is None:
            return self.spline(t)
        if y.dtype.kind == "i":
            return self.spline(t)[y]
        across = self._across.get(t)
        if across is None:
            across = CubicSpline(self.nodes, self.spline(t))
            self._across = dict([*self._across.items()][-1:]) | {t: across}  # a step's two ends
        # Beyond the grid nothing was verified; holding the last gain is the mildest guess.
        return across(np.clip(y, self.nodes[0], self.nodes[-1]))

    def over(self, times: Array, y: Array | None) -> Array:
        """Return the gain over the times, and over any regimes y."""
        table = self.spline._over(times)
        if y is None:
            return table
        return table[:, None] if self.nodes is None else table[:, y]


class Schedule(ArrayFunction):
    """Gains over time, from a policy or a design: by cubic splines, or sample by sample."""

    def __init__(self, times: Array, table: Array, kind: str, span: Span, dt: float) -> None:
        times, table = (
            as_array(times, f"the {kind}'s times"),
            as_array(table, f"the {kind}'s gains"),
        )
        remedy = f"Call {_MAKERS[kind]} on that span, with its default times."
        slack = time_slack(span, dt or np.inf)
        if len(times) < 2 or times[0] > span[0] + slack or times[-1] < span[1] - slack:
            raise ValueError(
                f"The {kind} covers the times {times[0]:g} to {times[-1]:g}, but t_span is "
                f"{span}. {remedy}"
            )
        self._start, self._dt, self.notes = span[0], dt, []
        if dt:
            count, numbers = (
                sample_count(span, dt),
                sample_numbers(times, span, dt, f"The {kind}'s times"),
            )
            self._table = table[(numbers >= 0) & (numbers <= count)]
            if len(self._table) != count + 1 or (np.diff(numbers) <= 0).any():
                raise ValueError(f"The {kind} must hold every sample of t_span = {span}. {remedy}")
            return
        self._spline, self._knots = gain_spline(times, table), times
        if _is_coarse(times, table):
            self.notes.append(
                f"The {kind}'s {len(times)} times are too few to interpolate its gain. {remedy}"
            )

    def _over(self, times: Array, name: str = "") -> Array:
        if self._dt:
            return self._table[np.rint((times - self._start) / self._dt).astype(int)]
        return self._spline(times)


def require_layout(
    stored: xr.Dataset, kind: str, layout: Mapping[str, tuple[str, ...]], dynamics: Dynamics
) -> None:
    for name, dimensions in layout.items():
        if name not in stored or set(stored[name].dims) - {"factor"} != set(dimensions):
            raise ValueError(
                f"A {kind} must have {name} over {' and '.join(dimensions)}, as {_MAKERS[kind]} "
                "returns it. For a constant gain, pass the matrix itself."
            )
    for name, ours in dynamics.names.items():
        theirs, letter = (
            list(map(str, stored[name].values)),
            {"state": "x", "input": "u", "output": "y"}[name],
        )
        unnamed = default_labels(letter, len(ours)) in (ours, theirs) and set(ours) != set(theirs)
        if len(theirs) != len(ours) or (theirs != ours and not unnamed):
            owner = "sensor" if name == "output" else "plant"
            raise ValueError(f"The {kind}'s {name}s are {theirs}, but the {owner}'s are {ours}.")


def require_time_base(stored: xr.Dataset, kind: str, dynamics: Dynamics) -> None:
    """A Dataset that has lost all its attributes, or was made by hand, is taken as it comes."""
    dt = stored.attrs.get("dt", 0.0 if "format_version" in stored.attrs else dynamics.dt)
    if not np.isclose(dt, dynamics.dt, atol=0):
        theirs, ours = (
            f"discrete, with dt = {h:g}" if h else "continuous" for h in (dt, dynamics.dt)
        )
        raise ValueError(
            f"The {kind} and the plant must have one time base, but the {kind} is {theirs}, and "
            f"the plant is {ours}. Call {_MAKERS[kind]} on this plant."
        )


def _factor_nodes(
    policy: xr.Dataset, factor: Factor | Regimes | None, regimes: int
) -> Array | None:
    if "factor" not in policy["K"].dims:
        return None
    nodes = policy["factor"].values
    kind = Regimes if nodes.dtype.kind == "i" else Factor
    if not isinstance(factor, kind):
        raise TypeError(f"The policy depends on a factor: pass its {kind.__name__} as factor=.")
    if isinstance(factor, Regimes):
        if not np.array_equal(nodes, np.arange(regimes)):
            raise ValueError(f"The policy has the regimes {nodes}, but factor has {regimes}.")
    elif len(nodes) < 2:
        raise ValueError(
            "The policy has a single factor value. To hold its gain whatever the factor does, "
            "pass policy.squeeze('factor')."
        )
    elif isinstance(factor, Factor) and not nodes[0] <= factor.start <= nodes[-1]:
        raise ValueError(
            f"The policy covers factor values from {nodes[0]:g} to {nodes[-1]:g}, but the factor "
            f"starts at {factor.start:g}. Solve again with Factor(..., cover=(low, high))."
        )
    return nodes


def _is_coarse(times: Array, table: Array) -> bool:
    """Tell whether half of the times fail to predict the other half."""
    if len(times) >= EVEN_TIMES:  # A layer at an end may be too thin for any times.
        inner = np.minimum(times - times[0], times[-1] - times) > UNRESOLVED * np.ptp(times)
        times, table = times[inner], table[inner]
    known = np.unique([*range(0, len(times), 2), len(times) - 1]) if len(times) > 2 else [0]
    guess = CubicSpline(times[known], table[known])(times) if len(known) > 1 else table[0]
    miss, size = (np.trapezoid(np.abs(a), times, axis=0) for a in (guess - table, table))
    miss, size = (a.reshape(-1, table.shape[-1]).max(axis=0) for a in (miss, size))
    # The columns have the states' units; one that is all rounding is no reason to warn.
    return bool(np.median(miss[size > 0] / size[size > 0]) > _COARSE) if size.any() else False
