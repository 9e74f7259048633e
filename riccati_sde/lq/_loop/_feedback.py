"""A feedback law, given as a gain or as a policy, that can be evaluated at any (t, y)."""

from typing import TypeAlias

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from ..._base import (
    Array,
    Coefficient,
    CoefficientLike,
    Shaped,
    Span,
    as_array,
    stored_format,
    takes_factor,
    warn,
)
from .._model import Dynamics, Factor, Regimes, default_labels

Law: TypeAlias = CoefficientLike | xr.Dataset

_SLACK = 1e-9  # of the span, by which a policy's ends may miss it
_COARSE = 0.02  # Half of a policy's times may miss the rest by this share; all, by far less.


def constant_gain(K: CoefficientLike, dynamics: Dynamics) -> Array:
    if callable(K) or isinstance(K, xr.Dataset):
        raise TypeError(
            f"K must be a constant matrix, got {type(K).__name__}. For the gain of a policy at "
            "one time, pass policy.K.sel(time=t)."
        )
    return Gain(K, dynamics).K.value


def as_feedback(
    law: Law, dynamics: Dynamics, span: Span, factor: Factor | Regimes | None = None
) -> "Gain | Policy":
    if isinstance(law, xr.Dataset):
        return Policy(law, dynamics, span, factor)
    if factor is None and takes_factor(law):
        raise TypeError(
            "K is a function of two arguments, but there is no factor y. The law is u = -K(t) x: "
            "pass the gain as a matrix or a function of t, not u as a function of (t, x). For a "
            "gain K(t, y), pass factor= to simulate."
        )
    return Gain(law, dynamics)


class Gain:
    """u = -Kx."""

    affine = False

    def __init__(self, K: CoefficientLike, dynamics: Dynamics) -> None:
        if isinstance(K, xr.DataArray) and "time" in K.dims:
            raise TypeError(
                "K must not have a time dimension: pass the whole policy, not policy.K."
            )
        if isinstance(K, tuple) and [getattr(part, "ndim", 0) for part in K] == [2, 2, 1]:
            raise TypeError("K must be the gain alone, got all of (K, S, E) from lqr.")
        if isinstance(K, xr.DataArray) and "factor" in K.dims:
            raise TypeError(
                "K must not have a factor dimension: pass the whole policy, or select one value "
                "of the factor."
            )
        dynamics.require_order(K=K)
        self.K = Coefficient(K, "K", Shaped((dynamics.m, dynamics.n), "input, state"))
        self.constant = self.K.function is None

    def at(self, t: float, y: Array | None = None) -> Array:
        """Return the gain on z = (x, 1), with a leading axis if it depends on y."""
        K = self.K.at(t, y)
        return np.concatenate([K, np.zeros((*K.shape[:-1], 1))], axis=-1)

    def over(self, times: Array) -> Array:
        if self.constant:
            return np.broadcast_to(gain := self.at(0.0), (len(times), *gain.shape))
        return np.array([self.at(t) for t in times.tolist()])


class Policy:
    """u = -Kx + feedforward, by cubic splines through the tables of a policy Dataset."""

    constant = False

    def __init__(
        self,
        policy: xr.Dataset,
        dynamics: Dynamics,
        span: Span,
        factor: Factor | Regimes | None,
    ) -> None:
        _check_layout(policy, dynamics)
        self.nodes = _factor_nodes(policy, factor)
        times = as_array(policy["time"], "the policy's times")
        slack = _SLACK * (span[1] - span[0])
        if len(times) < 2 or times[0] > span[0] + slack or times[-1] < span[1] - slack:
            raise ValueError(
                f"The policy covers the times {times[0]:g} to {times[-1]:g}, but t_span is "
                f"{span}. Call finite_horizon on that span, with its default times."
            )
        K = policy["K"].transpose("time", ..., "input", "state")
        feedforward = policy["feedforward"].transpose("time", ..., "input")
        table = np.concatenate([K.values, -feedforward.values[..., None]], axis=-1)
        table = as_array(table, "the policy's K and feedforward")
        self.affine = bool(table[..., -1].any())
        self.spline = CubicSpline(times, table)
        self._across: dict[float, CubicSpline] = {}
        _check_resolution(times, table)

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

    def over(self, times: Array) -> Array:
        return self.spline(times)


def _check_layout(policy: xr.Dataset, dynamics: Dynamics) -> None:
    stored_format(policy, "policy")
    for name, dimensions in {"K": {"input", "state"}, "feedforward": {"input"}}.items():
        if name not in policy or set(policy[name].dims) - {"factor"} != {"time", *dimensions}:
            raise ValueError(
                f"A policy must have {name} over time and {' and '.join(sorted(dimensions))}, as "
                "finite_horizon returns it. For a constant gain, pass the matrix itself."
            )
    for name, letter, ours in [("state", "x", dynamics.states), ("input", "u", dynamics.inputs)]:
        theirs = [str(label) for label in policy[name].values]
        unnamed = default_labels(letter, len(ours)) in (ours, theirs) and set(ours) != set(theirs)
        if len(theirs) != len(ours) or (theirs != ours and not unnamed):
            raise ValueError(f"The policy's {name}s are {theirs}, but the plant's are {ours}.")


def _factor_nodes(policy: xr.Dataset, factor: Factor | Regimes | None) -> Array | None:
    if "factor" not in policy["K"].dims:
        return None
    nodes = policy["factor"].values
    kind = Regimes if nodes.dtype.kind == "i" else Factor
    if not isinstance(factor, kind):
        raise TypeError(
            f"The policy depends on a factor: pass its {kind.__name__} to simulate as factor=."
        )
    if isinstance(factor, Regimes):
        if not np.array_equal(nodes, np.arange(len(factor.generator))):
            raise ValueError(
                f"The policy has the regimes {nodes}, but factor has {len(factor.generator)}."
            )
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


def _check_resolution(times: Array, table: Array) -> None:
    """Warn if half of the times do not predict the other half."""
    known = np.unique([*range(0, len(times), 2), len(times) - 1]) if len(times) > 2 else [0]
    guess = CubicSpline(times[known], table[known])(times) if len(known) > 1 else table[0]
    axes = tuple(range(1, table.ndim))
    miss = np.trapezoid(np.abs(guess - table).max(axis=axes), times)
    if miss > _COARSE * np.trapezoid(np.abs(table).max(axis=axes), times):
        warn(
            f"The policy's {len(times)} times are too few to interpolate its gain. Call "
            "finite_horizon with its default times."
        )
