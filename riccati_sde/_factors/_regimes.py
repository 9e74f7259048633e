"""A Markov chain of regimes."""

import numpy as np
from numpy.typing import ArrayLike

from .._base import (
    SINGLE_ROUNDING,
    Array,
    as_count,
    as_matrix,
    by_name,
    label_lists,
    require_one_order,
)


class Regimes:
    """A Markov chain of regimes y = 0, 1, ..., independent of all other noise.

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
    >>> chain = rs.Regimes(transition=[[0.5, 0.5], [0.5, 0.5]])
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
        hint = " For probabilities, pass transition=." if np.allclose(rates.sum(1), 1) else ""
        raise ValueError(
            "generator must hold switching rates: none negative off the diagonal, and each "
            f"row summing to zero. Its rows sum to {rates.sum(1)}, and its least rate is "
            f"{switches.min():g}.{hint}"
        )
    return switches - np.diag(switches.sum(1))


def _as_transition(value: ArrayLike) -> Array:
    chances = _as_square(value, "transition")
    if chances.min() < 0 or (np.abs(chances.sum(1) - 1) > SINGLE_ROUNDING).any():
        is_transposed = np.allclose(chances.sum(0), 1)
        hint = " Its columns do, so pass its transpose." if is_transposed else ""
        raise ValueError(
            f"transition must hold probabilities, of which the least is {chances.min():g}, and "
            f"each row must sum to one; its rows sum to {chances.sum(1)}.{hint}"
        )
    return chances / chances.sum(axis=1, keepdims=True)
