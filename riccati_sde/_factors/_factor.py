"""A scalar diffusion that coefficients depend on."""

import numpy as np
from numpy.typing import ArrayLike

from .._base import (
    Array,
    CoefficientLike,
    Shaped,
    as_array,
    as_number,
)
from .._numerics import Coefficient, Curve, as_function, first_value, takes_factor
from ._regimes import Regimes


class Factor:
    r"""A scalar Itô diffusion on which a plant, its weights or a market may depend.

    .. math:: dy = \text{drift}(t, y)\, dt + \sum_i \text{diffusion}_i(t, y)\, dW_i

    Parameters
    ----------
    drift : number, function of (t, y), or Curve
    diffusion : vector, function of (t, y) that returns one, or Curve
        Entry i multiplies the plant's W_i, which correlates the two. Entries beyond the
        plant's noises belong to Wiener processes of the factor's own.
    start : float
        The value of y at the start of the horizon.
    cover : (low, high), optional
        Further starting values that the policy must serve.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> rs.Factor(lambda t, y: -y, [0.3], start=0, cover=(-1, 1)).cover
    (-1.0, 1.0)
    """

    def __init__(
        self,
        drift: CoefficientLike,
        diffusion: CoefficientLike,
        start: float,
        *,
        cover: ArrayLike | None = None,
    ) -> None:
        drift, diffusion = as_function(drift, "drift"), as_function(diffusion, "diffusion")
        for name, value in {"drift": drift, "diffusion": diffusion}.items():
            if callable(value) and not (takes_factor(value) or isinstance(value, Curve)):
                raise TypeError(
                    f"{name} must be a constant or a function of two arguments (t, y), or a Curve."
                )
            if isinstance(value, list | tuple) and any(map(callable, value)):
                raise TypeError(f"{name} must be one function of (t, y), got a list of functions.")
        self.drift = drift if callable(drift) else as_number(drift, "drift")
        self.diffusion = diffusion if callable(diffusion) else as_array(diffusion, "diffusion")
        self.start = as_number(start, "start")
        ends = np.full(2, self.start) if cover is None else as_array(cover, "cover")
        if ends.shape != (2,) or ends[0] > ends[1]:
            raise ValueError(f"cover must be a pair (low, high), got {cover!r}.")
        self.cover = (min(ends[0].item(), self.start), max(ends[1].item(), self.start))


class Motion:
    """The coefficients of a `Factor`, with an entry of the diffusion for every noise."""

    def __init__(self, factor: Factor, t: float, plant_noises: int) -> None:
        self.start, self.cover = factor.start, factor.cover
        with np.errstate(all="ignore"):
            first = first_value(factor.diffusion, "diffusion", t, np.float64(factor.start))
        own = as_array(first, f"the factor's diffusion(t={t:g}, y={factor.start:g})").size
        if own < max(plant_noises, 1):
            raise ValueError(
                f"The factor's diffusion must have an entry for each of the plant's "
                f"{plant_noises} noises, and then any for noises of its own; got {own}. Write "
                "0 for a noise that does not move the factor."
            )
        self.noises = own
        self.drift = Coefficient(factor.drift, "the factor's drift", Shaped((), "no axis"))
        self.diffusion = Coefficient(
            factor.diffusion, "the factor's diffusion", Shaped((own,), "noise")
        )

    @property
    def coefficients(self) -> list[Coefficient]:
        return [self.drift, self.diffusion]

    def at(self, t: float, y: Array) -> tuple[Array, Array]:
        drift = np.broadcast_to(self.drift.at(t, y), y.shape)
        return drift, np.broadcast_to(self.diffusion.at(t, y), (len(y), self.noises))

    def uses_time(self, y: Array) -> bool:
        return self.drift.uses_time(y) or self.diffusion.uses_time(y)


def starting_value(factor: object) -> float | None:
    """Check a `factor` argument, and return its start as user functions will receive it."""
    if factor is None:
        return None
    if not isinstance(factor, Factor | Regimes):
        raise TypeError(f"factor must be a Factor or Regimes, got {type(factor).__name__}.")
    return np.float64(factor.start) if isinstance(factor, Factor) else factor.start
