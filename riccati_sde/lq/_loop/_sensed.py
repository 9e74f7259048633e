"""A plant together with a controller that sees it through a sensor, as one larger plant."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ..._base import Array, CoefficientLike, Shaped, Span, as_matrix, stored_format
from ..._numerics import Coefficient
from .._model import (
    ControlProblem,
    Dynamics,
    Measurement,
    Terms,
    Values,
    is_system,
    noise_map,
    signal_name,
)
from ._feedback import Schedule, require_layout, require_time_base

if TYPE_CHECKING:
    import control


class Controller:
    """Its state c moves by A c + L y, and u = -K c + D y.

    A design from `lqg` has A = None: its filter copies the plant, and starts at the mean of x.
    """

    def __init__(
        self, law: object, dynamics: Dynamics, measurement: Measurement, span: Span | None
    ) -> None:
        self.A: Array | None = None
        self.D, self.notes = np.zeros((dynamics.m, measurement.p)), [""]
        if isinstance(law, xr.Dataset) and "L" in law:
            self.K, self.L = self._from_design(law, dynamics, span)
            self.states = dynamics.states
        elif is_system(law):
            self.K, self.L = self._from_system(law, dynamics, measurement)
        else:
            raise TypeError(
                "With a sensor, K must be a design from lqg, or a control.StateSpace from y to u; "
                f"got {type(law).__name__}. For a gain on the whole state, leave out sensor=."
            )

    @property
    def is_filter(self) -> bool:
        return self.A is None

    def _from_design(
        self, design: xr.Dataset, dynamics: Dynamics, span: Span | None
    ) -> list[Coefficient]:
        stored_format(design, "design")
        require_time_base(design, "design", dynamics)
        varies = ("time",) if "time" in design.dims else ()
        layout = {"K": ("input", "state"), "L": ("state", "output")}
        require_layout(design, "design", {k: varies + dims for k, dims in layout.items()}, dynamics)
        if not varies:
            return [dynamics.read(design[k].transpose(*d).values, k, *d) for k, d in layout.items()]
        if span is None:
            raise TypeError("The design must be stationary here. Call lqg without t_span.")
        gains = []
        for name, dims in layout.items():
            table = design[name].transpose("time", *dims).values
            schedule = Schedule(design["time"].values, table, "design", span, dynamics.dt)
            gains.append(dynamics.read(schedule, name, *dims))
            self.notes += schedule.notes
        return gains

    def _from_system(
        self, system: "control.StateSpace", dynamics: Dynamics, measurement: Measurement
    ) -> list[Coefficient]:
        import control

        if not isinstance(system, control.StateSpace):
            raise TypeError(
                f"The controller must be a control.StateSpace, got {type(system).__name__}. Pass "
                "control.ss(controller)."
            )
        is_any_rate = system.dt is True and dynamics.dt
        if (
            system.dt is not None
            and not is_any_rate
            and not np.isclose(system.dt, dynamics.dt, atol=0)
        ):
            raise ValueError(
                f"The controller must have the plant's time base, dt = {dynamics.dt:g}, but has "
                f"dt = {system.dt}. Convert one of them with its sample method."
            )
        if (system.ninputs, system.noutputs) != (measurement.p, dynamics.m):
            raise ValueError(
                f"The controller must have {measurement.p} inputs, the sensor's outputs, and "
                f"{dynamics.m} outputs, the plant's inputs; got {system.ninputs} and "
                f"{system.noutputs}."
            )
        reads = _order(system.input_labels, measurement.outputs, "inputs")
        drives = _order(system.output_labels, dynamics.inputs, "outputs")
        self.D, self.states = (
            as_matrix(system.D, "the controller's D")[drives][:, reads],
            system.state_labels,
        )
        parts = {"A": system.A, "C": -system.C[drives], "B": system.B[:, reads]}
        A, *gains = (
            Coefficient(part, f"the controller's {name}", Shaped(part.shape, ""))
            for name, part in parts.items()
        )
        self.A = A.value
        return gains


def _order(theirs: list[str], labels: list[str], kind: str) -> list[int]:
    """Return where the controller has each of our signals: by name, if it uses our names."""
    ours = list(map(signal_name, labels))
    if set(theirs) == set(ours):
        return [theirs.index(label) for label in ours]
    if any(label in ours and label != own for label, own in zip(theirs, ours, strict=True)):
        raise ValueError(f"The controller's {kind} are {theirs}, but must be {ours}.")
    return list(range(len(ours)))


class SensedProblem(ControlProblem):
    """The state is x and then the controller's. The last noises are those of the sensor's v."""

    def __init__(
        self,
        dynamics: Dynamics,
        measurement: Measurement,
        controller: Controller,
        *cost: CoefficientLike,
        affine: bool,
    ) -> None:
        super().__init__(dynamics, *cost, affine=affine)
        self.measurement, self.controller = measurement, controller
        self.n = dynamics.n + len(controller.states)
        self.size = self.n + 1 if affine else self.n
        self.coefficients += [*measurement.coefficients, controller.K, controller.L]

    def readings(self, values: Values) -> Array:
        """Return the drift and the noises of y, on z."""
        rows = self.measurement.rows(values, self.dynamics.noises)
        wide = np.zeros((*rows.shape[:-1], self.n + 1))
        wide[..., : self.dynamics.n], wide[..., -1] = rows[..., :-1], rows[..., -1]
        return wide[..., : self.size]

    def _rows(self, values: Values) -> Array:
        rows, readings = super()._rows(values), self.readings(values)
        n, size, controller = self.dynamics.n, self.size, self.controller
        own, L = slice(n, self.n), values.of(controller.L)
        rows[..., own, :size] = L[..., None, :, :] @ readings
        if controller.is_filter:
            rows[..., 0, own, own] = rows[..., 0, :n, :n] - rows[..., 0, own, :n]
            rows[..., 0, own, size:] = rows[..., 0, :n, size:]
        else:
            rows[..., 0, own, own] = controller.A
        if controller.D.any() and not self.dynamics.dt:
            # The sensor's white noise goes straight into u, and from there into the plant.
            jitter = controller.D @ readings[..., 1:, :, :]
            reached = np.abs(jitter).sum(axis=(-3, -1))[..., None, None, :]
            meets_noise = (rows[..., 1:, :, size:] * reached).any()
            meets_weight = (values.of(self.R) * reached[..., 0, :, :]).any()
            if meets_noise or meets_weight:
                raise ValueError(
                    "The controller's feedthrough D passes the sensor's white noise to u, which "
                    "then has no finite variance, so R and control_noise cannot act on it. Add a "
                    "low-pass filter to the controller, or work in discrete time."
                )
            rows[..., 1:, :, :size] += rows[..., :1, :, size:] @ jitter
        return rows


class SensedGain:
    """u = -gain z, and in discrete time less sum_k jitter_k z w_k."""

    affine = False

    def __init__(self, problem: SensedProblem) -> None:
        self.problem, self.notes = problem, problem.controller.notes
        self.coefficients: list[Coefficient] = []  # The problem has the controller's.
        self.constant = not (problem.controller.K.function or problem.measurement.H.function)

    def at(self, t: float, y: Array | None = None) -> Array:
        return self._gain(self.problem.values_at(t, y))

    def over(self, times: Array, y: Array | None) -> Array:
        return self._gain(self.problem.values_over(times, y))

    def _gain(self, values: Values) -> Array:
        problem, controller, n = self.problem, self.problem.controller, self.problem.dynamics.n
        gain = np.zeros((*values.batch, problem.m, problem.size))
        gain[..., :n] = -controller.D @ values.of(problem.measurement.H)
        gain[..., n : problem.n] = values.of(controller.K)
        return gain

    def jitters(self, times: Array, y: Array | None) -> Array:
        readings = self.problem.readings(self.problem.values_over(times, y))
        return -self.problem.controller.D @ readings[..., 1:, :, :]


def closed_with_jitter(terms: Terms, gain: Array, jitter: Array) -> Terms:
    """Close a discrete loop whose gain is noisy.

    Control noise then multiplies two of the w, which gives further uncorrelated noises. Where it
    squares one, its mean and its variance are a Gaussian's.
    """
    loop, size = terms.closed(gain), terms.size
    B, D, R = terms.drift[..., size:], terms.noise[..., size:], terms.weight[..., size:, size:]
    products = -D[..., :, None, :, :] @ jitter[..., None, :, :, :]
    i, k = np.triu_indices(D.shape[-3])
    further = (products + products.swapaxes(-3, -4))[..., i, k, :, :]
    further /= np.where(i == k, np.sqrt(2), 1)[:, None, None]
    return loop._replace(
        drift=loop.drift + products.trace(axis1=-4, axis2=-3),
        noise=np.concatenate([loop.noise - B[..., None, :, :] @ jitter, further], axis=-3),
        weight=loop.weight + noise_map(jitter, R),
    )
