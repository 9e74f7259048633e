"""The coefficients of a plant, once their sizes are known."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import (
    TABLES,
    Array,
    Attributes,
    CoefficientLike,
    Starts,
    as_array,
    as_labels,
    as_matrix,
    as_starts,
    by_name,
    label_lists,
    require_one_order,
)
from ..._factors import Factor, Regimes, starting_value
from ..._numerics import Coefficient, call
from ._chain import chain_of
from ._reading import Labelled, RootColumn, RootColumnByFactor, as_stack, covariance_root

if TYPE_CHECKING:
    from ._plant import Plant


class Dynamics:
    """It has the sizes that A and B have at t and the factor's start.

    With `any_factor` it serves to look at a plant alone, which may hold stacks of any length.
    """

    def __init__(
        self,
        plant: "Plant",
        t: float = 0.0,
        factor: Factor | Regimes | None = None,
        *,
        any_factor: bool = False,
    ) -> None:
        y = 0 if any_factor else starting_value(factor)
        self.dt, self.chain = float(plant.dt), chain_of(factor, plant.dt)
        self.has_factor = factor is not None
        self.regimes = None if self.chain is None else np.arange(len(self.chain))
        self.regime_count = 1 if self.chain is None else len(self.chain)
        self._count = 0 if any_factor else None if self.chain is None else len(self.chain)
        self.n, self.m = n, m = _sizes(call(plant.A, "A", t, y), call(plant.B, "B", t, y))
        self.states = as_names(plant._states, "states", "x", n)
        self.inputs = as_names(plant._inputs, "inputs", "u", m)
        self.names = {"state": self.states, "input": self.inputs}
        self._label_lists = [("the plant", self.states), ("the plant", self.inputs)]
        self._checks: dict[tuple[object, ...], Labelled] = {}
        self.require_order(plant._label_lists)
        self.A = self.read(plant.A, "A", "state", "state_col")
        self.B = self.read(plant.B, "B", "state", "input")
        self.b = self.read(plant._drift_offset, "drift_offset", "state")
        self.disturbance = self.read_covariance(plant._disturbance, "disturbance", "state")
        self.rows, self.noises = [(self.A, self.B, self.b)], 0
        self.add_noises(
            noise_entries(plant._state_noise, "state_noise", (n, n)),
            noise_entries(plant._control_noise, "control_noise", (n, m)),
            noise_entries(plant._additive_noise, "additive_noise", (n,)),
        )

    def add_noises(self, *lists: Sequence[CoefficientLike]) -> None:
        """Append Wiener processes, given their C, D and s. What is missing is zero."""
        kinds = [
            ("state_noise", "state", "state_col"),
            ("control_noise", "state", "input"),
            ("additive_noise", "state"),
        ]
        for i in range(max(map(len, lists))):
            C, D, s = (
                self.read(entries[i] if i < len(entries) else None, f"{name}[{i}]", *dims)
                for entries, (name, *dims) in zip(lists, kinds, strict=True)
            )
            self.rows.append((C, D, s))
        self.noises = len(self.rows) - 1
        self.C, self.D, self.s = ([row[k] for row in self.rows[1:]] for k in range(3))

    def pad_noises(self, count: int) -> None:
        self.add_noises([None] * max(count - self.noises, 0), [], [])

    def draw_disturbance(self) -> None:
        """Replace the disturbance by additive noises, each on a new Wiener process."""
        self.add_noises([], [], root_columns(self.disturbance, self.n))
        self.disturbance = self.read(None, "disturbance", "state", "state_col")

    @property
    def coefficients(self) -> list[Coefficient]:
        return [*(coefficient for row in self.rows for coefficient in row), self.disturbance]

    def read(
        self,
        value: CoefficientLike,
        name: str,
        *dims: str,
        symmetric: bool = False,
        semidefinite: bool = False,
    ) -> Coefficient:
        """Return a coefficient over these dimensions, such as "state" and "state_col"."""
        check = self._checks.get(key := (dims, symmetric, semidefinite))
        if check is None:
            axes = [dim.removesuffix("_col") for dim in dims]
            labels = {dim: self.names[axis] for dim, axis in zip(dims, axes, strict=True)}
            shape = tuple(map(len, labels.values()))
            check = Labelled(shape, ", ".join(axes), symmetric, labels, semidefinite)
            self._checks[key] = check
        if value is None:
            return Coefficient(None, name, check)
        if isinstance(value, TABLES):
            self.require_order(label_lists(value, name))
        return Coefficient(as_stack(value, name, check, self._count) or value, name, check)

    def read_covariance(self, value: CoefficientLike, name: str, dim: str) -> Coefficient:
        return self.read(value, name, dim, f"{dim}_col", symmetric=True, semidefinite=True)

    def read_start(self, x0: ArrayLike, covariance: ArrayLike | None = None) -> tuple[Array, Array]:
        """Return the mean and the covariance at the start."""
        found = (
            self.read(x0, "x0", "state"),
            self.read_covariance(covariance, "covariance", "state"),
        )
        if x0 is None or any(part.function for part in found):
            raise TypeError("x0 must be one vector, and covariance one matrix or None.")
        return found[0].value, found[1].value

    def read_starts(self, x0: ArrayLike) -> Starts:
        """Return one start for all paths, or one for each."""
        if isinstance(x0, xr.DataArray) and {"path", "paths"} & set(x0.dims):
            self.require_order(label_lists(x0, "x0"))
            by_name(x0, "x0", {"path": None, "state": self.states}, reorder=False)
            return as_starts(x0, "x0", states=self.n)
        return as_starts(self.read_start(x0)[0], "x0", states=self.n)

    def require_order(self, lists: list[Any]) -> None:
        """Refuse tables with the plant's labels, or with each other's, in another order."""
        if lists:
            self._label_lists += [(name, list(map(str, labels))) for name, labels in lists]
            require_one_order(self._label_lists)  # type: ignore[arg-type]

    def require_constant(self, caller: str, *further: Coefficient) -> None:
        """Refuse matrices that vary with time, and these further coefficients too."""
        for coefficient in (self.A, self.B, *self.C, *self.D, *further):
            if coefficient.uses_time(self.regimes):
                raise TypeError(
                    f"{coefficient.name} must be constant: {caller} needs constant matrices, and "
                    "got a function of t. Use finite_horizon, moments and simulate where they vary."
                )

    def labels(self, *dimensions: str) -> dict[str, Array]:
        """Return the coordinates of a result along these dimensions."""
        return {name: as_labels(self.names[name.removesuffix("_col")]) for name in dimensions}

    def time_base(self) -> Attributes:
        """Return the attribute that marks a result as discrete."""
        return {"dt": self.dt} if self.dt else {}


def _sizes(A: object, B: object) -> tuple[int, int]:
    A, B = as_array(A, "A"), as_array(B, "B")
    n = A.shape[-1] if A.ndim == 3 and A.size else len(as_matrix(A, "A"))
    m = B.shape[-1] if B.ndim in (2, 3) else B.size if n == 1 else 1
    if m == 0:
        raise ValueError(f"B must have a column for at least one input, got shape {B.shape}.")
    if B.ndim == 2 and len(B) != n and A.shape[-1:] == (n,):
        hint = " Pass its transpose." if m == n else ""
        raise ValueError(
            f"B must have shape ({n}, inputs), with a row for each state; got {B.shape}.{hint}"
        )
    return n, m


def root_columns(covariance: Coefficient, size: int) -> list[CoefficientLike]:
    """Return the vectors s_k with sum s_k s_k' = covariance, without those that are always zero."""
    if covariance.function is None:
        return [column for column in covariance_root(covariance.value).T if column.any()]
    kind = RootColumnByFactor if covariance.uses_factor else RootColumn
    return [kind(covariance, k) for k in range(size)]


def noise_entries(value: Any, name: str, shape: tuple[int, ...]) -> list[CoefficientLike]:
    """Split a noise argument into one entry for each Wiener process."""
    if value is None or (isinstance(value, list) and not value):
        return []
    if isinstance(value, xr.DataArray) and "noise" in value.dims:
        return list(value.transpose("noise", ...))
    if callable(value) or (
        isinstance(value, xr.DataArray) and {"factor", "regime"} & {*value.dims}
    ):
        return [value]
    if isinstance(value, list) and any(isinstance(entry, TABLES) for entry in value):
        return value
    try:
        array: Array = as_array(value, name)
    except (TypeError, ValueError):
        return value  # It holds None or functions, so it can only be a list of entries.
    if array.size == 0:
        return []
    is_column = (len(shape) == 1 or shape[1] == 1) and array.shape in (shape[:1], (shape[0], 1))
    is_matrix = (
        array.ndim == 2 and len(shape) == 2 and (1 not in shape or isinstance(value, TABLES))
    )
    if array.ndim == 0 or array.shape == shape or is_column or is_matrix:
        return [value]
    matrix = len(shape) == 1 and not isinstance(value, list) and array.ndim == 2
    if matrix and len(array) == shape[0] and not np.array_equal(array, array.T):
        raise ValueError(
            f"{name} must be a list with one vector for each noise, got a matrix of shape "
            f"{array.shape}. For G dW, with a column for each noise, pass list(G.T)."
        )
    return list(value if isinstance(value, xr.DataArray) else array)


def default_labels(letter: str, count: int) -> list[str]:
    return [f"{letter}[{i}]" for i in range(count)]


def signal_name(label: str) -> str:
    """Return a label that python-control takes: there, a dot parts a system from its signal."""
    return label.replace(".", "_")


def as_names(labels: Sequence[str] | None, name: str, letter: str, count: int) -> list[str]:
    if labels is None:
        return default_labels(letter, count)
    if not np.iterable(labels):
        raise TypeError(f"{name} must be a list of {count} labels, got {labels!r}.")
    labels = [labels] if isinstance(labels, str) else [str(label) for label in labels]
    if not len(labels) == len(set(labels)) == count:
        raise ValueError(f"{name} must be {count} different labels, got {labels}.")
    return labels
