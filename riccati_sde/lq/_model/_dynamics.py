"""The coefficients of a plant, once their sizes are known."""

from collections.abc import Sequence
from copy import copy
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import (
    TABLES,
    Array,
    Attributes,
    CoefficientLike,
    Span,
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
from ..._numerics import Coefficient, Curve, as_function, first_value, is_over_time, labels_of
from ._chain import chain_of
from ._reading import Labelled, RootColumn, RootColumnByFactor, arranged, as_stack, covariance_root

if TYPE_CHECKING:
    from ._plant import Plant


class Row(NamedTuple):
    """What multiplies dt, or one dW_i: on the state, on the input, and alone."""

    state: Coefficient
    control: Coefficient
    offset: Coefficient


class SensorNoises(NamedTuple):
    """What a sensor adds to a plant: its outputs, and how many of the W_i its E_i use."""

    outputs: list[str]
    shared: int


class NoiseLayout(NamedTuple):
    """How many Wiener processes there are of each kind. They come in this order."""

    shared: int  # the W_i of the plant, which a sensor and a factor may use and add to
    disturbance: int = 0  # those that draw w on random paths
    sensor: int = 0  # those that make v


class Dynamics:
    """It has the sizes that A and B have within the span, at the factor's start.

    It never changes: `with_noises` returns another. With `any_factor` it serves to look at a
    plant alone, which may hold stacks of any length.
    """

    def __init__(
        self,
        plant: "Plant",
        span: Span | None = None,
        factor: Factor | Regimes | None = None,
        *,
        any_factor: bool = False,
    ) -> None:
        y = 0 if any_factor else starting_value(factor)
        self.dt, self.chain = float(plant.dt), chain_of(factor, plant.dt)
        # A function may be singular at an end of the span, or be defined on the samples alone.
        self.probe_time = 0.0 if span is None else span[0] if self.dt else sum(span) / 2
        if span is None and not self.dt and _is_singular_at_zero(plant, y):
            self.probe_time = 1.0
        self.has_factor = factor is not None
        self.regimes = None if self.chain is None else np.arange(len(self.chain))
        self.regime_count = 1 if self.chain is None else len(self.chain)
        self._count = 0 if any_factor else None if self.chain is None else len(self.chain)
        A, B = (first_value(getattr(plant, name), name, self.probe_time, y) for name in "AB")
        self.n, self.m = n, m = _sizes(A, B)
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
        entries = zip_longest(
            noise_entries(plant._state_noise, "state_noise", (n, n)),
            noise_entries(plant._control_noise, "control_noise", (n, m)),
            noise_entries(plant._additive_noise, "additive_noise", (n,)),
        )
        noises = [self._noise_row(i, *entry) for i, entry in enumerate(entries)]
        self.rows = (Row(self.A, self.B, self.b), *noises)
        self.layout = NoiseLayout(shared=len(noises))

    def _noise_row(
        self,
        i: int,
        C: CoefficientLike = None,
        D: CoefficientLike = None,
        s: CoefficientLike = None,
    ) -> Row:
        return Row(
            self.read(C, f"state_noise[{i}]", "state", "state_col"),
            self.read(D, f"control_noise[{i}]", "state", "input"),
            self.read(s, f"additive_noise[{i}]", "state"),
        )

    def with_outputs(self, outputs: list[str]) -> Self:
        """Return the dynamics that also read coefficients over a sensor's outputs."""
        wider = copy(self)
        wider.names = self.names | {"output": outputs}
        return wider

    def with_noises(
        self,
        *,
        sensor: SensorNoises | None = None,
        factor: int = 0,
        draws_disturbance: bool = False,
    ) -> Self:
        """Return the dynamics with a row for every Wiener process, in the order of `NoiseLayout`.

        `factor` counts those of a diffusion. With `draws_disturbance`, w becomes additive noises.
        """
        is_drawn = draws_disturbance and not self.disturbance.zero
        if sensor is None and not is_drawn:
            return self
        columns = root_columns(self.disturbance, self.n) if is_drawn else []
        wider = copy(self) if sensor is None else self.with_outputs(sensor.outputs)
        wider.layout = layout = NoiseLayout(
            shared=max(self.noises, factor, 0 if sensor is None else sensor.shared),
            disturbance=len(columns),
            sensor=0 if sensor is None else len(sensor.outputs),
        )
        offsets = [*[None] * (layout.shared - self.noises), *columns, *[None] * layout.sensor]
        further = [self._noise_row(i, s=s) for i, s in enumerate(offsets, self.noises)]
        wider.rows = (*self.rows, *further)
        if is_drawn:
            wider.disturbance = self.read(None, "disturbance", "state", "state_col")
        return wider

    @property
    def noises(self) -> int:
        return sum(self.layout)

    @property
    def C(self) -> list[Coefficient]:
        return [row.state for row in self.rows[1:]]

    @property
    def D(self) -> list[Coefficient]:
        return [row.control for row in self.rows[1:]]

    @property
    def s(self) -> list[Coefficient]:
        return [row.offset for row in self.rows[1:]]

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
        value = as_function(value, name)
        if isinstance(value, Curve):
            self.require_order(labels_of(value, name))
            return Coefficient(arranged(value, name, check.labels), name, check)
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
            self._label_lists.extend((name, list(map(str, labels))) for name, labels in lists)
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


def _is_singular_at_zero(plant: "Plant", y: float | None) -> bool:
    try:
        with np.errstate(all="ignore"):
            for name, value in {"A": plant.A, "B": plant.B}.items():
                if callable(value):
                    as_array(first_value(value, name, 0.0, y), name)
    except (ArithmeticError, ValueError):
        return True
    return False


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
    is_by_regime = isinstance(value, xr.DataArray) and {"factor", "regime"} & {*value.dims}
    if callable(value) or is_by_regime or is_over_time(value):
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
