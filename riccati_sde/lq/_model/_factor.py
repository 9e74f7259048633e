"""What makes coefficients random: a diffusion, or a Markov chain of regimes."""

import numpy as np
from numpy.typing import ArrayLike

from ..._base import (
    Array,
    Coefficient,
    CoefficientLike,
    Shaped,
    as_array,
    as_count,
    as_matrix,
    as_number,
    call,
    takes_factor,
)

_ROW_ROUNDING = 1e-6  # Rates may have been summed in single precision.


class Factor:
    """A scalar Itô diffusion on which the plant and the weights may depend.

    ::

        dy = drift(t, y) dt + sum_i diffusion(t, y)[i] dW_i

    Parameters
    ----------
    drift : number, or function of (t, y)
    diffusion : vector, or function of (t, y) that returns one
        Entry i multiplies the plant's W_i, which correlates the two. Entries beyond the
        plant's noises belong to Wiener processes of the factor's own.
    start : float
        The value of y at the start of the horizon.
    cover : (low, high), optional
        Further starting values that the policy must serve.
    """

    def __init__(
        self,
        drift: CoefficientLike,
        diffusion: CoefficientLike,
        start: float,
        *,
        cover: ArrayLike | None = None,
    ) -> None:
        for name, value in {"drift": drift, "diffusion": diffusion}.items():
            if callable(value) and not takes_factor(value):
                raise TypeError(f"{name} must be a constant or a function of two arguments (t, y).")
            if isinstance(value, list | tuple) and any(map(callable, value)):
                raise TypeError(f"{name} must be one function of (t, y), got a list of functions.")
        self.drift = drift if callable(drift) else as_number(drift, "drift")
        self.diffusion = diffusion if callable(diffusion) else as_array(diffusion, "diffusion")
        self.start = as_number(start, "start")
        ends = np.full(2, self.start) if cover is None else as_array(cover, "cover")
        if ends.shape != (2,) or ends[0] > ends[1]:
            raise ValueError(f"cover must be a pair (low, high), got {cover!r}.")
        self.cover = (min(ends[0].item(), self.start), max(ends[1].item(), self.start))


class Regimes:
    """A Markov chain of regimes y = 0, 1, ..., independent of the plant's noise.

    Parameters
    ----------
    generator : (k, k) array
        Entry (i, j) is the rate of switching from regime i to j. Each row sums to zero.
    start : int
        The regime at the start of the horizon.
    """

    def __init__(self, generator: ArrayLike, start: int = 0) -> None:
        rates = as_matrix(generator, "generator")
        if rates.shape[0] != rates.shape[1]:
            raise ValueError(f"generator must be square, got shape {rates.shape}.")
        switches = rates - np.diag(np.diag(rates))
        if switches.min() < 0 or (np.abs(rates.sum(1)) > _ROW_ROUNDING * switches.sum(1)).any():
            raise ValueError(
                "generator must hold switching rates: none negative off the diagonal, and each "
                f"row summing to zero. Its rows sum to {rates.sum(1)}, and its least rate is "
                f"{switches.min():g}."
            )
        self.generator = switches - np.diag(switches.sum(1))
        self.start = as_count(start, "start", minimum=0)
        if self.start >= len(rates):
            raise ValueError(f"start must be a regime from 0 to {len(rates) - 1}, got {start}.")


class Motion:
    """The coefficients of a `Factor`, with an entry of the diffusion for every noise."""

    def __init__(self, factor: Factor, t: float, plant_noises: int) -> None:
        self.start, self.cover = factor.start, factor.cover
        with np.errstate(all="ignore"):
            first = call(factor.diffusion, "diffusion", t, np.float64(factor.start))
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
