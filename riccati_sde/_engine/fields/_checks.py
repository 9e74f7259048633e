"""Whether the steps of a scheme for fields can be trusted. States are over (entry, path)."""

import numpy as np

from ..._base import Array, Remark
from ...equations import ITO, Jacobians, as_unknowns, fastest_rates, noise_structure, real_drift
from ...schemes import GAMMA, NOISE_TYPES, FieldStep, noise_terms
from ..steppers import stability_remark

_LEAK = 1e-3  # of a unit over the span; a guard like sqrt(y + 1e-12) stays well below it
_FAR = 10.0  # units; a path that has diverged is at least this far out,
_OVERSHOOT = 3.0  # and the drift of one step is at least so many times its state.
_FOLLOWED = 1.0  # radians in a step; an implicit step damps an oscillation that turns further
_LIGHTLY_DAMPED = 0.1  # of its frequency; a mode that decays more slowly is an oscillation
_FEW_EIGENVALUES = 64  # A larger Jacobian is examined on one path,
_MOST_EIGENVALUES = 512  # and one beyond this size on none.
_LOST_SPREAD = 0.1  # of the state's size


def has_diverged(step: FieldStep, y: Array) -> Array:
    """Tell the paths that are far out because explicit steps overshoot more each time."""
    fields = step.fields
    diverged = np.abs(y / fields.units).max(axis=0) > _FAR
    if diverged.any():
        far = y[:, diverged]
        state, move = far / fields.units, step.h * fields.one(0, step.t + step.h / 2, far)
        size = np.abs(state).max(axis=0)
        state, move = state / size, move / fields.units / size
        length = np.linalg.norm(move, axis=0)
        is_true_growth = (state.conj() * move).real.sum(axis=0) > length / 2
        diverged[diverged] = ~(length < _OVERSHOOT) & ~is_true_growth
    return diverged


def remark_on_noise(step: FieldStep, y: Array, length: float) -> Remark | None:
    """Say so if the fields are not what the survey took them for. `length` is the span's."""
    fields, survey, t = step.fields, step.survey, step.t + step.h / 2
    if fields.domain:
        is_leaking = _leaks(step, y, length)
        return Remark("leaves domain", {"time": fields.direction * t}) if is_leaking else None
    if survey.has_kinked_noise:  # Differences across a kink show brackets that are not there.
        return None
    noise, calculus_matters = noise_structure(fields, t, y)
    is_richer = NOISE_TYPES.index(noise) > NOISE_TYPES.index(survey.noise)
    if is_richer or (calculus_matters and fields.equation.calculus is None):
        return Remark("richer noise", {"time": t, "assumed": survey.noise})
    return None


def _leaks(step: FieldStep, y: Array, length: float) -> bool:
    """Tell whether the equation itself would leave the domain where a path is at its edge."""
    domain = step.fields.domain
    assert domain is not None
    drift, *noises = domain.inward(y, step.fields.all(step.t, y))
    is_ito = step.is_additive or not step.differs_from(ITO)
    outward = is_ito and (drift * length < -_LEAK).any()
    return bool(outward or (np.abs(noises) * length**0.5 > _LEAK).any())


def remark_on_explicit(step: FieldStep, y: Array) -> Remark | None:
    t, is_kinked = step.t + step.h / 2, step.survey.has_kinked_noise
    rates = fastest_rates(step.fields, t, y, drift_only=is_kinked)
    return stability_remark(step.h * float(np.median(rates)))


def remark_on_implicit(step: FieldStep, y: Array) -> Remark | None:
    """Say so if the step damps what the equation does not: an oscillation, or the noise."""
    band, t = step.survey.coupling.band, step.t + step.h / 2
    paths = np.arange(min(y.shape[1], band.paths_at_once))
    step, y = step.on(paths), y[:, paths]
    x = as_unknowns(y)
    jacobians = Jacobians(step.fields, band, t, x, real_drift(step.fields, t, x))
    if len(x) <= _MOST_EIGENVALUES:
        modes = np.linalg.eigvals(jacobians.dense(len(paths) if len(x) <= _FEW_EIGENVALUES else 1))
        frequencies = np.abs(modes.imag) * (-modes.real < _LIGHTLY_DAMPED * np.abs(modes.imag))
        if (excess := step.h * np.median(frequencies.max(axis=1)) / _FOLLOWED) > 1:
            return Remark("damped oscillation", {"factor": np.ceil(4 * excess)})

    # A mode of rate r with r h >> 1 should have the variance b^2 / (2 r), and gets almost none.
    solve, shift = jacobians.solver(1 / (GAMMA * step.h)), 1 / (GAMMA * step.h)
    noise = noise_terms(step, y)[0]
    fast = noise - shift * solve(noise)
    missing = GAMMA / 2 * np.sum(fast * shift * solve(fast))
    if missing > _LOST_SPREAD**2 * np.sum(x**2) > 0:
        return Remark("damped noise", {})
    return None
