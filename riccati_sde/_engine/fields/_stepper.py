"""Steps of a scheme for fields, with a look now and then at whether they can be trusted."""

from dataclasses import replace

import numpy as np

from ..._base import Array, Remark, Span
from ...equations import Survey
from ...noise import NoiseGrid, Request, area
from ...schemes import FIELD_METHODS, Analysis, FieldStep, guarded, ito_integrals
from ..steppers import PythonStepper
from ._checks import has_diverged, remark_on_explicit, remark_on_implicit, remark_on_noise

_LOOKS, _WATCHED_PATHS = 4, 32  # in a run, and in each look


class FieldStepper(PythonStepper):
    """The state may overshoot the domain; what is shown does not."""

    def __init__(
        self,
        survey: Survey,
        scheme: Analysis,
        grid: NoiseGrid,
        strictness: float,
        shows_overshoot: bool,
    ) -> None:
        self._is_projected = survey.fields.domain is not None and not shows_overshoot
        self._survey, self._scheme, self._strictness = survey, scheme, strictness
        self._method, order = FIELD_METHODS[scheme.method], scheme.order
        wanted = [area(*pair) for pair in survey.pairs] if order >= 1 else []
        if wanted and order > 1:
            polynomials = ito_integrals(list(range(grid.noises)), survey.pairs, False, 1.0, order)
            wanted = [name for terms in polynomials for names, _ in terms for name in names]
        fields = survey.fields
        super().__init__(fields.shape, grid, Request(grid.noises, wanted, order), fields.is_complex)
        self._looks = set(np.linspace(0, grid.steps - 1, _LOOKS).round().tolist())

    def take(self, node: int, t: float, h: float, y: Array, integrals: Array) -> Array:
        states, step = _by_entry(y), self._step(node, t, h, integrals)
        if node in self._looks and self.remark is None:
            self.remark = self._look(step, states)
        scheme = self._method.on_fields
        assert scheme is not None
        if self._method.is_implicit:  # It guards its noise alone, since its drift may be stiff.
            return scheme(step, states, None).T.reshape(y.shape)
        return guarded(scheme, step, states, None).T.reshape(y.shape)

    def shown(self, node: int, t: float, h: float, y: Array) -> Array:
        fields, states = self._survey.fields, _by_entry(y)
        if self._is_projected:  # Negative infinity is a failure, and must not pass for zero.
            states = np.where(np.isfinite(states), fields.inside(states), np.nan)
        halves_itself = self._method.is_implicit or self._scheme.method == "lie"
        if not halves_itself:
            diverged = has_diverged(self._step(node, t, h, np.empty(0)), states)
            states = np.where(diverged, np.nan, states) if diverged.any() else states
        return states.T.reshape(y.shape)

    def _step(self, node: int, t: float, h: float, integrals: Array) -> FieldStep:
        survey = self._survey
        if survey.uses_time:
            survey = replace(survey, fields=replace(survey.fields, window=self._window(node)))
        order = self._scheme.order
        return FieldStep(survey, order, t, h, self.request, integrals, self._strictness)

    def _window(self, node: int) -> Span:
        first = self.grid.inner_times(np.array(node), 1)
        return float(first), float(self.grid.inner_times(np.array(node + 1), -1))

    def _look(self, step: FieldStep, y: Array) -> Remark | None:
        paths = np.flatnonzero(np.isfinite(y[:, :_WATCHED_PATHS]).all(axis=0))
        if not len(paths):
            return None
        step, y = step.on(paths), y[:, paths]
        if remark := remark_on_noise(step, y, self.grid.span[1] - self.grid.span[0]):
            return remark
        if self._method.is_implicit:
            return remark_on_implicit(step, y)
        if self._scheme.method == "lie" and self._survey.noise == "none":
            return None  # Its inner steps follow the rate.
        return remark_on_explicit(step, y)


def _by_entry(y: Array) -> Array:
    return np.ascontiguousarray(y.reshape(len(y), -1).T)
