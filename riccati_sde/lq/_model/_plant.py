"""The plant as users write it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from sys import modules
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import (
    TABLES,
    Array,
    Axes,
    CoefficientLike,
    as_array,
    as_matrix,
    as_number,
    by_name,
    label_lists,
)
from ..._numerics import Coefficient, Curve, as_function, is_over_time, labels_of
from ._dynamics import Dynamics
from ._problem import ControlProblem
from ._reading import ByRegime, arranged, at_point, nearest_covariance, regime_first
from ._sampling import held

if TYPE_CHECKING:
    import control

# One entry for each Wiener process; a lone entry stands for a list of one.
Noises: TypeAlias = Sequence[CoefficientLike] | CoefficientLike


class Plant:
    r"""A linear plant with multiplicative noise, in continuous time (Itô) or in discrete time.

    .. math::

        dx = (A x + B u + b)\, dt + \sum_i (C_i x + D_i u + s_i)\, dW_i + dw

        x^+ = A x + B u + b + \sum_i (C_i x + D_i u + s_i)\, w_i + w

    The w_i are uncorrelated, with mean 0 and variance 1.

    Every coefficient is an array, a function of `t` such as a `Curve`, or, in a problem with a
    factor, a function of `(t, y)`. With `Regimes` it may be a stack, with the regime first.
    Wherever a plant is expected, a `control.StateSpace` stands for the plant without noise.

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
    disturbance : (n, n) array or function, optional
        The covariance of w, which is independent of every W_i; per unit of time if time is
        continuous.
    dt : float or True
        As in python-control: 0 for continuous time, a sampling time, or True, which counts as 1.
    states, inputs : list of str, optional
        Labels, which become the coordinates of results. By default ``x[i]`` and ``u[i]``.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> rs.lq.Plant([[0, 1], [0, 0]], [0, 1], control_noise=[[0, 0.5]], inputs="force")
    <Plant: states=['x[0]', 'x[1]'], inputs=['force'], noises=1>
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
        disturbance: CoefficientLike = None,
        dt: float = 0,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
    ) -> None:
        if is_system(A):
            raise TypeError("A must be a matrix, got a system. Use Plant.from_control(sys).")
        self.dt = as_time_base(dt)
        self._states, self._inputs = states, inputs
        rows, columns = known_labels(states), known_labels(inputs)
        self.A = _matrix(A, "A", {"state": rows, "state_col": rows})
        self.B = _matrix(B, "B", {"state": rows, "input": columns})
        self._state_noise = copied(state_noise, "state_noise")
        self._control_noise = copied(control_noise, "control_noise")
        self._additive_noise = copied(additive_noise, "additive_noise")
        self._drift_offset = copied(drift_offset, "drift_offset")
        self._disturbance = copied(disturbance, "disturbance")
        tables = {"A": A, "B": B, "drift_offset": drift_offset, "state_noise": state_noise}
        tables |= {"control_noise": control_noise, "additive_noise": additive_noise}
        self._label_lists = [axis for name, v in tables.items() for axis in labels_of(v, name)]
        if not callable(self.A) and self.A.ndim != 3:
            self.A = as_matrix(self.A, "A")
        if not callable(self.A) and not callable(self.B):
            checked = Dynamics(self, any_factor=True).B
            self.B = self.B if checked.function else checked.value

    @classmethod
    def from_control(
        cls,
        sys: "control.StateSpace",
        *,
        state_noise: Noises = (),
        control_noise: Noises = (),
        additive_noise: Noises = (),
        drift_offset: CoefficientLike = None,
        disturbance: CoefficientLike = None,
    ) -> "Plant":
        """Add noise to a `control.StateSpace`, and keep its labels and its time base.

        Only ``sys.A`` and ``sys.B`` are used. The options are those of `Plant`.

        Examples
        --------
        >>> import control
        >>> import riccati_sde as rs
        >>> system = control.ss(0.5, 1, 1, 0, dt=0.1, inputs="valve")
        >>> rs.lq.Plant.from_control(system, control_noise=[0.2]).dt
        0.1
        """
        import control

        if not isinstance(sys, control.StateSpace):
            raise TypeError(
                f"sys must be a control.StateSpace, got {type(sys).__name__}. Noise and weights "
                "refer to a choice of states: pass control.ss(sys), or linearize the system."
            )
        return cls(
            sys.A,
            sys.B,
            state_noise=state_noise,
            control_noise=control_noise,
            additive_noise=additive_noise,
            drift_offset=drift_offset,
            disturbance=disturbance,
            dt=sys.dt,
            states=sys.state_labels,
            inputs=sys.input_labels,
        )

    def with_integral_action(self, C: ArrayLike) -> "Plant":
        """Return the plant with further states z, where dz = Cx dt, or z+ = z + Cx.

        They come last, are labelled ``integral[i]``, and have no noise.

        Parameters
        ----------
        C : (p, n) array
            The outputs whose mean is to be driven to zero.

        Examples
        --------
        >>> import riccati_sde as rs
        >>> rs.lq.Plant(-1, 1).with_integral_action(1).A.tolist()
        [[-1.0, 0.0], [1.0, 0.0]]
        """
        old = Dynamics(self, any_factor=True)
        old.require_order(label_lists(C, "integral_action"))
        C = by_name(C, "integral_action", {"output": None, "state": old.states}, reorder=False)
        C = as_array(C, "integral_action")
        C = C.reshape(-1, 1) if old.n == 1 and C.ndim < 2 else np.atleast_2d(C)
        if C.ndim != 2 or C.shape[1] != old.n or not len(C):
            raise ValueError(
                f"integral_action must be a matrix C with a column for each of the {old.n} states, "
                f"got shape {C.shape}."
            )
        vector, tall, square = (partial(_padded, [len(C), *more]) for more in ([], [0], [len(C)]))
        memory = np.eye(len(C)) if self.dt else np.zeros((len(C), len(C)))
        integrators = np.hstack([C, memory])
        names = (f"integral[{i}]" for i in range(old.n + len(C)))
        return Plant(
            _mapped(old.A, partial(_with_rows, integrators)),
            _mapped(old.B, tall),
            state_noise=[_mapped(c, square) for c in old.C],
            control_noise=[_mapped(c, tall) for c in old.D],
            additive_noise=[_mapped(c, vector) for c in old.s],
            drift_offset=_mapped(old.b, vector),
            disturbance=_mapped(old.disturbance, square),
            dt=self.dt,
            states=old.states + [name for name in names if name not in old.states][: len(C)],
            inputs=old.inputs,
        )

    def sample(self, dt: float) -> "Plant":
        """Return the discrete plant that has this one's mean and covariance under a held input.

        A noise acts all through a sample, so it usually becomes several. Higher moments differ.

        Parameters
        ----------
        dt : float
            The sampling time.

        Examples
        --------
        >>> import riccati_sde as rs
        >>> rs.lq.Plant([[0, 1], [0, 0]], [0, 1]).sample(0.1).B.round(9).tolist()
        [[0.005], [0.1]]
        """
        if self.dt:
            raise ValueError(f"sample needs a continuous plant, but this one has dt = {self.dt}.")
        h, old = as_number(dt, "dt", positive=True), Dynamics(self)
        old.require_constant("sample", *old.coefficients)
        terms, n = ControlProblem(old, affine=True).at(0.0), old.n
        is_additive = ~np.delete(terms.noise, n, axis=-1).any(axis=(1, 2))
        kicks = terms.noise[is_additive, :, n]
        spread = kicks.T @ kicks + (0 if terms.disturbance is None else terms.disturbance)
        new = held(terms._replace(noise=terms.noise[~is_additive], disturbance=spread), h)
        assert new.disturbance is not None
        return Plant(
            new.drift[:n, :n],
            new.drift[:n, n + 1 :],
            state_noise=list(new.noise[:, :n, :n]),
            control_noise=list(new.noise[:, :n, n + 1 :]),
            additive_noise=list(new.noise[:, :n, n]),
            drift_offset=new.drift[:n, n],
            disturbance=nearest_covariance(new.disturbance[:n, :n]),
            dt=h,
            states=old.states,
            inputs=old.inputs,
        )

    def __repr__(self) -> str:
        time_base = f", dt={self.dt}" if self.dt else ""
        if callable(self.A) or callable(self.B):
            return f"<Plant with varying coefficients{time_base}>"
        found = Dynamics(self, any_factor=True)
        return (
            f"<Plant: states={found.states}, inputs={found.inputs}, noises={found.noises}"
            f"{time_base}>"
        )


def as_plant(plant: object) -> Plant:
    if is_system(plant):
        return Plant.from_control(plant)
    if not isinstance(plant, Plant):
        raise TypeError(
            f"plant must be a Plant, got {type(plant).__name__}. Build one with Plant(A, B), or "
            "with Plant.from_control(sys) from a control.StateSpace."
        )
    return plant


def as_time_base(dt: object) -> float:
    """Return 0, a sampling time or True. None, an unspecified time base, is continuous."""
    if dt is None or isinstance(dt, bool | np.bool_):
        return bool(dt) or 0
    if (number := as_number(dt, "dt")) < 0:
        raise ValueError(f"dt must be 0, a positive sampling time or True; got {number:g}.")
    return number or 0


def is_system(value: object) -> bool:
    # Nothing can be one of python-control's objects unless it has been imported.
    return isinstance(value, getattr(modules.get("control"), "InputOutputSystem", ()))


def known_labels(labels: object) -> list[str] | None:
    return list(map(str, labels)) if isinstance(labels, list | tuple) else None


def copied(value: object, name: str) -> Any:
    """Return a copy that later edits do not reach. A table keeps its labels."""
    if value is None or callable(value):
        return value
    if is_over_time(value):
        as_function(value, name)  # It says what is wrong with the table.
        return value.copy()  # type: ignore[attr-defined]
    if isinstance(value, list | tuple):
        return [copied(entry, f"{name}[{i}]") for i, entry in enumerate(value)]
    array = as_array(value, name)
    return value.copy() if isinstance(value, TABLES) else array


def _matrix(value: CoefficientLike, name: str, axes: Axes) -> Any:
    value = as_function(value, name)
    if isinstance(value, Curve):
        return arranged(value, name, axes)
    if isinstance(value, xr.DataArray) and (table := regime_first(value)) is not None:
        value, axes = table, {str(table.dims[0]): None, **axes}
    return value if callable(value) else as_array(by_name(value, name, axes, reorder=False), name)


def _padded(widths: list[int], value: Array) -> Array:
    return np.pad(value, [(0, 0)] * (value.ndim - len(widths)) + [(0, k) for k in widths])


def _with_rows(rows: Array, A: Array) -> Array:
    larger = _padded([len(rows)] * 2, A)
    larger[..., -len(rows) :, :] = rows
    return larger


def _mapped(coefficient: Coefficient, change: Callable[[Array], Array]) -> CoefficientLike:
    """Return the coefficient whose values are changed so."""
    if isinstance(coefficient.function, ByRegime):
        return change(coefficient.function.values)
    if coefficient.function is None:
        return change(coefficient.value)
    if isinstance(curve := coefficient.function, Curve):
        return curve._mapped(lambda _: change(coefficient.over(curve._knots)))
    changed = _Changed(coefficient, change)
    return changed.with_factor if coefficient.uses_factor else changed.in_time


@dataclass(frozen=True)
class _Changed:
    coefficient: Coefficient
    change: Callable[[Array], Array]

    def in_time(self, t: float) -> Array:
        return self.change(self.coefficient.at(t))

    def with_factor(self, t: float, y: float) -> Array:
        return self.change(at_point(self.coefficient, t, y))
