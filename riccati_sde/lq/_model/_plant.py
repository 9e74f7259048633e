"""The plant as users write it, and its coefficients once their sizes are known."""

from collections.abc import Sequence
from sys import modules
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr

from ..._base import (
    Array,
    Coefficient,
    CoefficientLike,
    Shaped,
    as_array,
    as_labels,
    as_matrix,
    call,
)
from ._factor import Factor, Regimes, starting_value

if TYPE_CHECKING:
    import control

# One entry for each Wiener process; a lone entry stands for a list of one.
Noises: TypeAlias = Sequence[CoefficientLike] | CoefficientLike


class Plant:
    """A linear plant with Itô noise.

    ::

        dx = (A x + B u + b) dt + sum_i (C_i x + D_i u + s_i) dW_i

    Every coefficient is an array, a function of `t`, or, in a problem with a factor, a
    function of `(t, y)`. Wherever a plant is expected, a `control.StateSpace` stands for the
    plant without noise.

    Parameters
    ----------
    A : (n, n) array or function
    B : (n, m) array or function
    state_noise : list of (n, n) arrays or functions
        The C_i. Entry i of all three noise lists shares W_i; None or a missing entry is zero.
    control_noise : list of (n, m) arrays or functions
        The D_i.
    additive_noise : list of (n,) arrays or functions
        The s_i.
    drift_offset : (n,) array or function, optional
        The known drift b.
    states, inputs : list of str, optional
        Labels, which become the coordinates of results. By default ``x[i]`` and ``u[i]``.
    """

    def __init__(
        self,
        A: CoefficientLike,
        B: CoefficientLike,
        *,
        state_noise: Noises = (),
        control_noise: Noises = (),
        additive_noise: Noises = (),
        drift_offset: CoefficientLike = None,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
    ) -> None:
        if _is_system(A):
            raise TypeError("A must be a matrix, got a system. Use Plant.from_control(sys).")
        self.A = A if callable(A) else as_matrix(A, "A")
        self.B = B if callable(B) else as_array(B, "B")
        self._state_noise = _copied(state_noise, "state_noise")
        self._control_noise = _copied(control_noise, "control_noise")
        self._additive_noise = _copied(additive_noise, "additive_noise")
        self._drift_offset = _copied(drift_offset, "drift_offset")
        self._states, self._inputs = states, inputs
        tables = {"A": A, "B": B, "drift_offset": drift_offset, "state_noise": state_noise}
        tables |= {"control_noise": control_noise, "additive_noise": additive_noise}
        self._axes = [(name, axis) for name, value in tables.items() for axis in _axes(value)]
        if not callable(A) and not callable(B):
            self.B = Dynamics(self).B.value

    @classmethod
    def from_control(
        cls,
        sys: "control.StateSpace",
        *,
        state_noise: Noises = (),
        control_noise: Noises = (),
        additive_noise: Noises = (),
        drift_offset: CoefficientLike = None,
    ) -> "Plant":
        """Add noise to a continuous-time `control.StateSpace`, and keep its labels.

        Only ``sys.A`` and ``sys.B`` are used. The options are those of `Plant`.
        """
        import control

        if not isinstance(sys, control.StateSpace):
            raise TypeError(
                f"sys must be a control.StateSpace, got {type(sys).__name__}. Noise and weights "
                "refer to a choice of states: pass control.ss(sys), or linearize the system."
            )
        if sys.isdtime(strict=True):
            raise ValueError(
                f"sys must be a continuous-time system, got a discrete-time one (dt={sys.dt}). "
                "Pass the model that it was sampled from."
            )
        return cls(
            sys.A,
            sys.B,
            state_noise=state_noise,
            control_noise=control_noise,
            additive_noise=additive_noise,
            drift_offset=drift_offset,
            states=sys.state_labels,
            inputs=sys.input_labels,
        )

    def __repr__(self) -> str:
        if callable(self.A) or callable(self.B):
            return "<Plant with varying coefficients>"
        sizes = Dynamics(self)
        return f"<Plant: states={sizes.states}, inputs={sizes.inputs}, noises={sizes.noises}>"


class Dynamics:
    """The coefficients of a plant, with the sizes that A and B have at t and the factor's start."""

    def __init__(
        self, plant: Plant, t: float = 0.0, factor: Factor | Regimes | None = None
    ) -> None:
        plant, y = _as_plant(plant), starting_value(factor)
        self.chain = factor.generator if isinstance(factor, Regimes) else None
        n = len(as_matrix(call(plant.A, "A", t, y), "A"))
        B = as_array(call(plant.B, "B", t, y), "B")
        m = B.shape[1] if B.ndim == 2 else B.size if n == 1 else 1
        if m == 0:
            raise ValueError(f"B must have a column for at least one input, got shape {B.shape}.")
        self.n, self.m = n, m
        self.states = _labels(plant._states, "states", "x", n)
        self.inputs = _labels(plant._inputs, "inputs", "u", m)
        self.A = Coefficient(plant.A, "A", Shaped((n, n), "state, state"))
        if B.ndim == 2 and len(B) != n:
            hint = " Pass its transpose." if m == n else ""
            raise ValueError(
                f"B must have shape ({n}, inputs), with a row for each state; got {B.shape}.{hint}"
            )
        self.B = Coefficient(plant.B, "B", Shaped((n, m), "state, input"))
        self.b = Coefficient(plant._drift_offset, "drift_offset", Shaped((n,), "state"))
        kinds = [
            (plant._state_noise, "state_noise", (n, n), "state, state"),
            (plant._control_noise, "control_noise", (n, m), "state, input"),
            (plant._additive_noise, "additive_noise", (n,), "state"),
        ]
        lists = [_entries(value, name, shape) for value, name, shape, _ in kinds]
        self.noises = max(map(len, lists))
        self.C, self.D, self.s = (
            [
                Coefficient(
                    entries[i] if i < len(entries) else None, f"{name}[{i}]", Shaped(shape, axes)
                )
                for i in range(self.noises)
            ]
            for entries, (_, name, shape, axes) in zip(lists, kinds, strict=True)
        )
        self.rows = [(self.A, self.B, self.b), *zip(self.C, self.D, self.s, strict=True)]
        self.coefficients = [coefficient for row in self.rows for coefficient in row]
        for name, axis in plant._axes:
            self._require_axis(name, axis)

    def labels(self, *dimensions: str) -> dict[str, Array]:
        """Return the coordinates of a result along these dimensions."""
        names = {"state": self.states, "input": self.inputs}
        return {name: as_labels(names[name.removesuffix("_col")]) for name in dimensions}

    def require_order(self, **values: object) -> None:
        """Refuse tables that carry the plant's labels in another order; entries go by position."""
        for name, value in values.items():
            for axis in _axes(value):
                self._require_axis(name, axis)

    def _require_axis(self, name: str, axis: list[object]) -> None:
        for ours in (self.states, self.inputs):
            if axis != ours and set(axis) == set(ours):
                raise ValueError(
                    f"{name} has the labels {axis}, but the plant's order is {ours}. Reorder it, "
                    "with .sel or .loc."
                )

    @classmethod
    def constant(cls, plant: Plant, caller: str) -> "Dynamics":
        """Return the dynamics of a plant whose matrices must not vary."""
        plant = _as_plant(plant)
        if not callable(plant.A) and not callable(plant.B):
            dynamics = cls(plant)
            if all(c.function is None for c in dynamics.C + dynamics.D):
                return dynamics
        raise TypeError(
            f"{caller} needs a plant with constant matrices, got one with functions. Use "
            "finite_horizon, moments and simulate for a plant that varies."
        )


def _axes(value: object) -> list[list[object]]:
    """Return the labels along each axis of a table, or of the tables in a list."""
    if isinstance(value, list | tuple):
        return [axis for entry in value for axis in _axes(entry)]
    axes = value.indexes.values() if isinstance(value, xr.DataArray) else getattr(value, "axes", ())
    return [list(axis) for axis in axes]


def _is_system(value: object) -> bool:
    # Nothing can be one of python-control's objects unless it has been imported.
    return isinstance(value, getattr(modules.get("control"), "InputOutputSystem", ()))


def _as_plant(plant: object) -> Plant:
    if _is_system(plant):
        return Plant.from_control(plant)
    if not isinstance(plant, Plant):
        raise TypeError(
            f"plant must be a Plant, got {type(plant).__name__}. Build one with Plant(A, B), or "
            "with Plant.from_control(sys) from a continuous-time StateSpace."
        )
    return plant


def _copied(value: object, name: str) -> Any:
    if value is None or callable(value):
        return value
    if isinstance(value, list | tuple):
        return [_copied(entry, f"{name}[{i}]") for i, entry in enumerate(value)]
    return as_array(value, name)


def _entries(value: Any, name: str, shape: tuple[int, ...]) -> list[CoefficientLike]:
    """Split a noise argument into one entry for each Wiener process."""
    if value is None:
        return []
    if callable(value):
        return [value]
    try:
        array: Array = as_array(value, name)
    except (TypeError, ValueError):
        return value  # It holds None or functions, so it can only be a list of entries.
    if array.size == 0:
        return []
    column = len(shape) == 1 or shape[1] == 1
    if (
        array.ndim == 0
        or array.shape == shape
        or (column and array.shape in (shape[:1], (shape[0], 1)))
    ):
        return [array]
    if array.ndim == 2 and len(shape) == 2 and 1 not in shape:
        return [array]
    matrix = len(shape) == 1 and isinstance(value, np.ndarray) and array.ndim == 2
    if matrix and len(array) == shape[0] and not np.array_equal(array, array.T):
        raise ValueError(
            f"{name} must be a list with one vector for each noise, got a matrix of shape "
            f"{array.shape}. For G dW, with a column for each noise, pass list(G.T)."
        )
    return list(array)


def default_labels(letter: str, count: int) -> list[str]:
    return [f"{letter}[{i}]" for i in range(count)]


def _labels(labels: Sequence[str] | None, name: str, letter: str, count: int) -> list[str]:
    if labels is None:
        return default_labels(letter, count)
    if not np.iterable(labels):
        raise TypeError(f"{name} must be a list of {count} labels, got {labels!r}.")
    labels = [labels] if isinstance(labels, str) else [str(label) for label in labels]
    if not len(labels) == len(set(labels)) == count:
        raise ValueError(f"{name} must be {count} different labels, got {labels}.")
    return labels
