"""How the moments of a closed loop change, in either time base.

They are kept about the mean. A second moment about zero would lose a small variance, and a small
cost, beside a large set point.
"""

from typing import NamedTuple

import numpy as np

from ...._base import Array
from ..._model import Terms, about, mixed, moment_map
from .._loop import Cost


class Moments(NamedTuple):
    """Those of z = (x, 1), over time, and the cost so far.

    Without regimes, `centre` is the mean of z and `spread` its covariance. With them, `centre` is
    any point near the mean, and `spread` has E[ee'; y = i] for each regime i, where e is
    (x - centre, 1). Its last column thus holds the chance of the regime.
    """

    centre: Array
    spread: Array
    cost: Array

    @property
    def has_regimes(self) -> bool:
        return self.spread.ndim == 4

    def at(self, rows: Array | slice) -> "Moments":
        return Moments(self.centre[rows], self.spread[rows], self.cost[rows])

    def repeated(self, count: int) -> "Moments":
        return Moments(*(part.repeat(count, axis=0) for part in self))

    def put(self, rows: Array | slice, values: "Moments") -> None:
        self.centre[rows], self.spread[rows], self.cost[rows] = values


def overall(now: Moments) -> tuple[Array, Array]:
    """Return the mean of z and its covariance, over the paths of any chain too."""
    if not now.has_regimes:
        return now.centre, now.spread
    second = now.spread.sum(axis=1)
    offset = second[..., -1].copy()
    covariance = second - offset[:, None] * offset[..., None]
    offset[:, -1] = covariance[:, -1] = covariance[..., -1] = 0
    return now.centre + offset, covariance


def recentred(now: Moments) -> Moments:
    """Return the same moments with the mean as their centre."""
    if not now.has_regimes:
        return now
    centre, size = overall(now)[0], now.centre.shape[-1]
    shift = np.tile(np.eye(size), (len(centre), 1, 1, 1))
    # The move is taken from the rounded centres, so that both sides agree on it exactly.
    shift[:, 0, :, -1] -= centre - now.centre
    return Moments(centre, shift @ now.spread @ shift.mT, now.cost)


def change(terms: Terms, z: Array, V: Array) -> tuple[Array, Array]:
    """Return the rates of a mean z and a covariance V, or in discrete time their next values.

    With regimes, z is zero and V holds all of the second moments.
    """
    kicks = (terms.noise @ z[..., None, :, None])[..., 0]
    source = kicks.mT @ kicks
    if terms.disturbance is not None:
        chance = z[..., -1:, None] + V[..., -1:, -1:]
        source = source + terms.disturbance * chance
    forward = terms.adjoint()
    if terms.dt:  # The chain moves after the noise has acted.
        source = mixed(forward.chain, source)
    return (terms.drift @ z[..., None])[..., 0], moment_map(forward, V) + source


def change_about_centre(terms: Terms, cost: Cost, now: Moments) -> Moments:
    """Return the rates of the moments; in discrete time their next values, and the cost added."""
    if not now.has_regimes:
        return Moments(*change(terms, now.centre, now.spread), expected_cost(cost, now))
    z, chances = now.centre[:, None], now.spread[..., -1, -1]
    drift = about(terms.drift, z)
    # The centre goes where the regimes would take it on average. What is left moves e.
    centre = np.einsum("ti,tia->ta", chances, drift[..., -1])
    centre[:, -1] = 1 if terms.dt else 0
    drift[..., :-1, -1] -= centre[:, None, :-1]
    around = terms._replace(drift=drift, noise=about(terms.noise, z[:, None]))
    spread = change(around, np.zeros(now.spread.shape[:-1]), now.spread)[1]
    return Moments(centre, spread, expected_cost(cost, now))


def expected_cost(cost: Cost, now: Moments) -> Array:
    """Return the mean of a cost over time."""
    form = cost.about(now.centre[:, None] if now.has_regimes else now.centre)
    from_spread = (form * now.spread).reshape(len(now.centre), -1).sum(axis=1)
    return from_spread if now.has_regimes else from_spread + form[..., -1, -1]


def overflow(t: float) -> ValueError:
    return ValueError(
        f"The moments overflow at t = {t:.6g}: the loop is unstable in mean square. Shorten "
        "t_span, or use a stabilising gain."
    )
