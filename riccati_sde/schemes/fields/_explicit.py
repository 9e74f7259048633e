"""The Ito-Taylor schemes, with differences in place of derivatives."""

import math

import numpy as np

from ..._base import Array
from ...equations import ITO, STRATONOVICH
from .._runge_kutta import ito_integrals
from ._step import FieldStep


def _begin(step: FieldStep, y: Array, values: list[Array] | None) -> tuple[Array, list[Array]]:
    values = values or step.fields.all(step.t, y)
    return step.drift(ITO, step.t, y, values), values[1:]


def euler_maruyama(step: FieldStep, y: Array, values: list[Array] | None) -> Array:
    a, b = _begin(step, y, values)
    return y + step.h * a + step.noise(b)


def milstein(step: FieldStep, y: Array, values: list[Array] | None) -> Array:
    """Add the sum of I_ij Db_j[b_i], with one difference for each j."""
    if step.is_additive:
        return euler_maruyama(step, y, values)
    fields, t, h = step.fields, step.t, step.h
    a, *b = values or fields.all(t, y)
    noise = step.noise(b)
    new = y + h * a + noise
    # Stratonovich's integrals J_ij exceed Ito's by what its drift falls short.
    shift = 0.0 if step.differs_from(ITO) else h / 2
    for j, turn in enumerate(step.turns(b)):
        if fields.has_diagonal and 0 < j == len(b) - 1:
            # The shared noises may move entries that this one's depend on, each with its own W.
            new += step.W[j] / 2 * fields.derivative(j + 1, t, y, b[j], np.asarray(noise))
            new -= shift / h**0.5 * fields.derivative(j + 1, t, y, b[j], h**0.5 * b[j])
            continue
        move = (step.W[j] / 2 * noise - shift * b[j] + turn) / h**0.5
        new += h**0.5 * fields.derivative(j + 1, t, y, b[j], move)
    return new


def runge_kutta(step: FieldStep, y: Array, values: list[Array] | None) -> Array:
    """Kloeden and Platen's schemes, or at order 3/2 a cheaper one if the noises commute."""
    if step.order == 1.5 and step.areas is None:
        return _for_commuting_noise(step, y, values)
    if step.order == 1 and step.fields.has_diagonal:  # Its own stages would be one for each entry.
        return milstein(step, y, values)
    return kloeden_platen(step, y, *_begin(step, y, values), step.order)


def kloeden_platen(step: FieldStep, y: Array, a: Array, b: list[Array], order: float) -> Array:
    t, h, d = step.t, step.h, len(b)
    new = y + h * a + step.noise(b)
    if order == 0.5 or step.is_additive:
        return new
    weights = _weights(step, order)
    if order == 1.5:
        return new + _third_level(step, y, a, b, weights)
    for i in range(d):
        for j, value in enumerate(step.fields.diffusions(t + h, y + h * a + h**0.5 * b[i])):
            new += weights[(3 + i) * d + j] / h**0.5 * (value - b[j])
    return new


def _for_commuting_noise(step: FieldStep, y: Array, values: list[Array] | None) -> Array:
    """The tableau of Foster, dos Reis and Strange, which diffrax calls SlowRK.

    A classical Runge-Kutta step follows the noise, from halfway along the drift. It needs each
    diffusion five times, where the general scheme needs it 4 d times.
    """
    t, h = step.t, step.h
    constant = step.fields.diffusions(t, step.fields.anchor) if step.has_constant_noise else None

    def diffusions(share: float, x: Array) -> list[Array]:
        return constant or step.fields.diffusions(t + share * h, x)

    first = h * step.drift(STRATONOVICH, t, y, values)
    middle = y + first / 2
    k1 = step.noise(diffusions(0.5, middle))
    k2 = step.noise(diffusions(0.5, middle + k1 / 2))
    b = diffusions(0.5, middle + k2 / 2)
    k3, bridge = step.noise(b), step.noise(b, step.H)
    k4 = step.noise(diffusions(0.5, middle + k3))
    second = h * step.drift(STRATONOVICH, t + 0.75 * h, y + 0.75 * (first + k3) + 1.5 * bridge)
    later = step.noise(diffusions(1.0, y + first + k2 / 2), step.H)
    return y + (first + 2 * second) / 3 + (k1 + 2 * (k2 + k3) + k4) / 6 + 2 * (bridge - later)


def _weights(step: FieldStep, order: float) -> Array:
    """Return I_j, I_j0, I_0j, I_ij and I_ijk over (integral, path)."""
    noises, position = list(range(step.request.noises)), step.request.position
    polynomials = [*ito_integrals(noises, step.survey.pairs, False, step.h, order)]
    weights = np.zeros((len(polynomials), step.integrals.shape[1]))
    for weight, terms in zip(weights, polynomials, strict=True):
        for names, factor in terms:
            weight += math.prod((step.integrals[position[name]] for name in names), start=factor)
    return weights


def _third_level(step: FieldStep, y: Array, a: Array, b: list[Array], weights: Array) -> Array:
    """Return what order 3/2 adds to Euler's step."""
    fields, h, d, root = step.fields, step.h, len(b), step.h**0.5
    later, centre, added = step.t + h / d, y + h / d * a, np.zeros_like(y)
    noise_time, time_noise = weights[d : 2 * d], weights[2 * d : 3 * d]
    doubles = weights[3 * d : (3 + d) * d].reshape(d, d, -1)
    triples = weights[(3 + d) * d :].reshape(d, d, d, -1)
    # The triple terms are differences from the derivative at y, which is taken off here.
    slopes = doubles / (2 * root) - triples.sum(axis=0) / (2 * h)
    for i in range(d):
        up, down = centre + root * b[i], centre - root * b[i]
        above, below = fields.all(later, up), fields.all(later, down)
        plus, minus = step.drift(ITO, later, up, above), step.drift(ITO, later, down, below)
        added += noise_time[i] / (2 * root) * (plus - minus) + h / 4 * (plus + minus - 2 * a)
        moves = np.einsum("jkp,jnp->knp", triples[i] / h, above[1:])
        for j, (plus, minus) in enumerate(zip(above[1:], below[1:], strict=True)):
            added += slopes[i, j] * (plus - minus)
            added += time_noise[j] / (2 * h) * (plus + minus - 2 * b[j])
            far = [fields.one(j + 1, later, up + move) for move in (moves[j], -moves[j])]
            added += root / 2 * (far[0] - far[1])
    return added
