"""Steps of a scheme for fields, with a look now and then at whether they can be trusted."""

from dataclasses import replace

import numpy as np

from ..._base import Array, Remark, Span
from ...equations import ITO, Survey, fastest_rates, noise_structure
from ...noise import NoiseGrid, Request, area
from ...schemes import METHODS, NOISE_TYPES, Analysis, FieldStep, ito_integrals, near_boundary
from ..steppers import PythonStepper, stability_remark

_LOOKS, _WATCHED_PATHS = 4, 32  # in a run, and in each look
_LEAK = 1e-3  # of a unit over the span; a guard like sqrt(y + 1e-12) stays well below it


class FieldStepper(PythonStepper):
    """The state may overshoot the domain; what is read does not."""

    def __init__(self, survey: Survey, scheme: Analysis, grid: NoiseGrid) -> None:
        take, order = METHODS[scheme.method].on_fields, scheme.order
        assert take is not None
        self._survey, self._scheme, self._take = survey, scheme, take
        wanted = [area(*pair) for pair in survey.pairs] if order >= 1 else []
        if wanted and order > 1:
            polynomials = ito_integrals(list(range(grid.noises)), survey.pairs, False, 1.0, order)
            wanted = [name for terms in polynomials for names, _ in terms for name in names]
        fields = survey.fields
        super().__init__(fields.shape, grid, Request(grid.noises, wanted, order), fields.is_complex)
        self._looks = set(np.linspace(0, grid.steps - 1, _LOOKS).round().tolist())

    def take(self, node: int, t: float, h: float, y: Array, integrals: Array) -> Array:
        states = np.ascontiguousarray(y.reshape(len(y), -1).T)
        survey = self._survey
        if survey.uses_time:
            window = self._window(node)
            survey = replace(survey, fields=replace(survey.fields, window=window))
        step = FieldStep(survey, self._scheme.order, t, h, self.request, integrals)
        if node in self._looks and self.remark is None:
            self.remark = self._look(step, states[:, :_WATCHED_PATHS])
        if self._survey.fields.domain:
            return near_boundary(self._take, step, states).T.reshape(y.shape)
        return self._take(step, states, None).T.reshape(y.shape)

    def _window(self, node: int) -> Span:
        first = self.grid.inner_times(np.array(node), 1)
        return float(first), float(self.grid.inner_times(np.array(node + 1), -1))

    def read(self, snapshots: Array) -> Array:
        states = snapshots.reshape(-1, len(self._survey.states)).T
        # Negative infinity is a failure, and must not pass for zero.
        inside = np.where(np.isfinite(states), self._survey.fields.inside(states), np.nan)
        return inside.T.reshape(snapshots.shape)

    def _look(self, step: FieldStep, y: Array) -> Remark | None:
        fields, t = step.fields, step.t + step.h / 2
        y = y[:, np.isfinite(y).all(axis=0)]
        if not y.size:
            return None
        if fields.domain and self._leaks(step, y):
            return Remark("leaves domain", {"time": fields.direction * t})
        noise, calculus_matters = (
            noise_structure(fields, t, y) if not fields.domain else ("none", False)
        )
        is_richer = NOISE_TYPES.index(noise) > NOISE_TYPES.index(self._survey.noise)
        if is_richer or (calculus_matters and fields.equation.calculus is None):
            return Remark("richer noise", {"time": t, "assumed": self._survey.noise})
        if self._scheme.method == "lie" and self._survey.noise == "none":
            return None  # Its inner steps follow the rate.
        return stability_remark(step.h * float(np.median(fastest_rates(fields, t, y))))

    def _leaks(self, step: FieldStep, y: Array) -> bool:
        """Tell whether the equation itself would leave the domain where a path is at its edge."""
        domain, length = step.fields.domain, self.grid.span[1] - self.grid.span[0]
        assert domain is not None
        drift, *noises = domain.inward(y, step.fields.all(step.t, y))
        is_ito = step.is_additive or not step.differs_from(ITO)
        outward = is_ito and (drift * length < -_LEAK).any()
        return bool(outward or (np.abs(noises) * length**0.5 > _LEAK).any())
