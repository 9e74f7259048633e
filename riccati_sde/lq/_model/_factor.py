"""What makes coefficients random: a diffusion, or a Markov chain of regimes."""

import numpy as np
from numpy.typing import ArrayLike

from ..._base import (
    SINGLE_ROUNDING,
    Array,
    Coefficient,
    CoefficientLike,
    Shaped,
    as_array,
    as_count,
    as_matrix,
    as_number,
    by_name,
    call,
    label_lists,
    require_one_order,
    takes_factor,
)


class Factor:
    r"""A scalar Itô diffusion on which the plant and the weights may depend.

    .. math:: dy = \text{drift}(t, y)\, dt + \sum_i \text{diffusion}_i(t, y)\, dW_i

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

    Examples
    --------
    >>> import riccati_sde as rs
    >>> rs.lq.Factor(lambda t, y: -y, [0.3], start=0, cover=(-1, 1)).cover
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
        For a continuous plant. Entry (i, j) is the rate of switching from regime i to j. Each row
        sums to zero.
    start : int
        The regime at the start of the horizon.
    transition : (k, k) array
        In place of `generator`, for a discrete plant. Entry (i, j) is the probability that regime
        j follows regime i. Each row sums to one.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> plant = rs.lq.Plant([[[0.5]], [[1.1]]], 0, dt=1)
    >>> chain = rs.lq.Regimes(transition=[[0.5, 0.5], [0.5, 0.5]])
    >>> round(rs.lq.mean_square_rate(plant, factor=chain), 4)
    -0.3147
    """

    def __init__(
        self,
        generator: ArrayLike | None = None,
        start: int = 0,
        *,
        transition: ArrayLike | None = None,
    ) -> None:
        if (generator is None) == (transition is None):
            raise TypeError(
                "Give generator, for a continuous plant, or transition, for a discrete one; got "
                f"{'neither' if generator is None else 'both'}."
            )
        self.generator: Array = None if generator is None else _as_generator(generator)  # type: ignore[assignment]
        self.transition = None if transition is None else _as_transition(transition)
        count = len(self.generator if self.transition is None else self.transition)
        self.start = as_count(start, "start", minimum=0)
        if self.start >= count:
            raise ValueError(f"start must be a regime from 0 to {count - 1}, got {start}.")


def _as_square(value: ArrayLike, name: str) -> Array:
    require_one_order(label_lists(value, name))
    matrix = as_matrix(by_name(value, name, {"row": None, "col": None}), name)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be square, got shape {matrix.shape}.")
    return matrix


def _as_generator(value: ArrayLike) -> Array:
    rates = _as_square(value, "generator")
    switches = rates - np.diag(np.diag(rates))
    if switches.min() < 0 or (np.abs(rates.sum(1)) > SINGLE_ROUNDING * switches.sum(1)).any():
        hint = " For probabilities, pass transition=." * np.allclose(rates.sum(1), 1)
        raise ValueError(
            "generator must hold switching rates: none negative off the diagonal, and each "
            f"row summing to zero. Its rows sum to {rates.sum(1)}, and its least rate is "
            f"{switches.min():g}.{hint}"
        )
    return switches - np.diag(switches.sum(1))


def _as_transition(value: ArrayLike) -> Array:
    chances = _as_square(value, "transition")
    if chances.min() < 0 or (np.abs(chances.sum(1) - 1) > SINGLE_ROUNDING).any():
        hint = " Its columns do, so pass its transpose." * np.allclose(chances.sum(0), 1)
        raise ValueError(
            f"transition must hold probabilities, of which the least is {chances.min():g}, and "
            "each "
            f"row must sum to one; its rows sum to {chances.sum(1)}.{hint}"
        )
    return chances / chances.sum(axis=1, keepdims=True)


def chain_of(factor: Factor | Regimes | None, dt: float) -> Array | None:
    """Return the generator or the transition matrix, whichever the plant's time base needs."""
    if isinstance(factor, Factor) and dt:
        raise ValueError(
            f"A Factor moves in continuous time, but the plant is discrete (dt = {dt}). Describe "
            "the factor by Regimes(transition=...)."
        )
    if not isinstance(factor, Regimes):
        return None
    if (chain := factor.transition if dt else factor.generator) is None:
        raise ValueError(
            f"The plant is discrete (dt = {dt}), but factor has the generator of a chain in "
            "continuous time. Pass Regimes(transition=scipy.linalg.expm(generator * dt))."
            if dt
            else "The plant is continuous, but factor has the transition matrix of a chain in "
            "discrete time. Pass Regimes(generator), or give the plant its dt."
        )
    return chain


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


def only_regimes(factor: Regimes | None, caller: str) -> Regimes | None:
    if isinstance(factor, Factor):
        raise TypeError(
            f"factor must be Regimes in {caller}, got a Factor. Only finite_horizon and simulate "
            "take a diffusion."
        )
    return factor
