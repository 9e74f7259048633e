"""What a controller sees of the state."""

from collections.abc import Sequence

import numpy as np

from ..._base import Array, CoefficientLike, as_array, by_name, label_lists
from ..._numerics import first_value
from ._dynamics import Dynamics, SensorNoises, as_names, noise_entries
from ._plant import Noises, copied, known_labels
from ._problem import Values
from ._reading import covariance_root


class Sensor:
    r"""A linear measurement, whose noise may grow with the state.

    .. math::

        dy = H x\, dt + \sum_i E_i x\, dW_i + dv

        y = H x + \sum_i E_i x\, w_i + v

    It has the time base of the plant that it is used with. Coefficients are arrays or functions,
    as in `Plant`.

    Parameters
    ----------
    H : (p, n) array or function
    covariance : (p, p) array or function
        That of v, which is independent of all other noise; per unit of time if time is
        continuous. `lqe` and `lqg` need it positive definite.
    state_noise : list of (p, n) arrays or functions
        The E_i. Entry i shares W_i with entry i of the plant's lists; put None before it for a
        noise of its own.
    outputs : list of str, optional
        Labels. By default ``y[i]``.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> rs.lq.Sensor([[1, 0]], 0.01, state_noise=[[[0.1, 0]]], outputs=["angle"])
    <Sensor: outputs=['angle']>
    """

    def __init__(
        self,
        H: CoefficientLike,
        covariance: CoefficientLike,
        *,
        state_noise: Noises = (),
        outputs: Sequence[str] | None = None,
    ) -> None:
        self.H, self.covariance = copied(H, "H"), copied(covariance, "covariance")
        self._state_noise, self._outputs = copied(state_noise, "state_noise"), outputs

    def __repr__(self) -> str:
        return f"<Sensor: outputs={self._outputs}>"


class Measurement:
    """The coefficients of a sensor. `noises` is what it adds to the plant's."""

    def __init__(self, sensor: Sensor, dynamics: Dynamics, y: float | None) -> None:
        if not isinstance(sensor, Sensor):
            raise TypeError(
                f"sensor must be a Sensor, got {type(sensor).__name__}. Build one with "
                "Sensor(H, covariance)."
            )
        axes = {"factor": None, "output": known_labels(sensor._outputs), "state": dynamics.states}
        first = first_value(sensor.H, "H", dynamics.probe_time, y)
        if np.ndim(first) < 3:
            del axes["factor"]
        H, n = as_array(by_name(first, "H", axes, reorder=False), "H"), dynamics.n
        self.p = p = H.shape[-2] if H.ndim > 1 else H.size if n == 1 else 1
        if p == 0:
            raise ValueError(f"H must have a row for at least one output, got shape {H.shape}.")
        self.outputs = as_names(sensor._outputs, "outputs", "y", p)
        dynamics = dynamics.with_outputs(self.outputs)
        dynamics.require_order([("the sensor", self.outputs), *label_lists(first, "H")])
        self.H = dynamics.read(sensor.H, "H", "output", "state")
        self.V = dynamics.read_covariance(sensor.covariance, "the sensor's covariance", "output")
        name = "the sensor's state_noise"
        self.E = [
            dynamics.read(entry, f"{name}[{i}]", "output", "state")
            for i, entry in enumerate(noise_entries(sensor._state_noise, name, (p, n)))
        ]
        self.coefficients, self.n = [self.H, self.V, *self.E], n
        self._root = None if self.V.function else covariance_root(self.V.value)
        self.noises = SensorNoises(self.outputs, shared=len(self.E))

    def rows(self, values: Values, noises: int) -> Array:
        """Return the drift and the noises of y, on (x, 1). The last p of the noises make v."""
        rows = np.zeros((*values.batch, 1 + noises, self.p, self.n + 1))
        for i, coefficient in enumerate([self.H, *self.E]):
            rows[..., i, :, :-1] = values.of(coefficient)
        root = covariance_root(values.of(self.V)) if self._root is None else self._root
        rows[..., -self.p :, :, -1] = root.mT
        return rows
