"""How a payoff behaves far from the spot: the line that it follows, and how the rest grows."""

from collections.abc import Callable

import numpy as np

from ..._base import Array

_CANCELLED = 1e-11  # A remainder below this share of the payoff is rounding.
_STRAIGHT = 1e-9  # Slopes that agree so well are those of one line.
# Growth by less than exp(this) over half the range is that of a power of x, as in a log contract,
# and needs no moment of S.
_POLYNOMIAL = 1.0
_HEAVY_TAIL = 4.0  # From this reach on, damping shortens the range by enough to matter.
_CONFIRMED = 8.0  # A growth is confirmed if it goes on for a further factor of exp(this).


class Asymptotes:
    """Writes a payoff of the log return x as level + slope exp(x) + remainder(x).

    A line is hedged exactly, and what it leaves of a call is a bounded put. The remainder grows
    like exp(powers x) beyond -`far` and `far`.
    """

    def __init__(self, payoff: Callable[[Array], Array], far: float, *, linear: bool) -> None:
        self._payoff, self.level, self.slope = payoff, 0.0, 0.0
        x = far * np.array([1.0, 1.25, 1.5])
        slopes = np.diff(payoff(x)) / np.diff(np.exp(x))
        if linear and abs(slopes[1] - slopes[0]) <= _STRAIGHT * abs(slopes[1]):
            self.slope = slopes[0]
        self.level = self.remainder(np.zeros(1))[0]
        self._far, self.is_heavy = far, far > _HEAVY_TAIL
        self.powers = np.array([side * self._growth(side) for side in (-1, 1)])

    def _growth(self, side: int) -> float:
        def rate(inner: float, outer: float) -> float:
            low, high = (
                np.abs(self.remainder(side * np.linspace(0, end, 257))).max()
                for end in (inner, outer)
            )
            return np.log(high / low) / (outer - inner) if high > low > 0 else 0.0

        far = self._far
        if (power := rate(far, 1.5 * far)) * far / 2 <= _POLYNOMIAL:
            return 0.0
        # A strike just inside the range looks like growth, but that does not go on.
        beyond = rate(1.5 * far, 1.5 * far + min(0.75 * far, _CONFIRMED / power))
        if beyond > power / 2:
            return power
        return beyond if beyond * far / 2 > _POLYNOMIAL else 0.0

    def require_variance(self, explosion_time: Callable[[float], float], maturity: float) -> None:
        for power in self.powers:
            if (limit := explosion_time(2 * power)) <= maturity:
                raise ValueError(
                    f"payoff grows like S^{power:.3g}, and its variance at maturity {maturity:g} "
                    f"is infinite in this market. Cap the payoff, or keep the maturity below "
                    f"{limit:.4g}."
                )

    def line(self, x: Array) -> Array:
        return self.level + (self.slope * np.exp(x) if self.slope else 0 * x)

    def remainder(self, x: Array) -> Array:
        values = self._payoff(x)
        rest = values - self.line(x)
        # Far out the difference is rounding alone, and may dwarf the payoff that matters.
        return np.where(np.abs(rest) > _CANCELLED * np.abs(values), rest, 0.0)

    def vanish_at_low_prices(self) -> None:
        """Move the level, so that the remainder may be divided by a power of S."""
        self.level += self.remainder(np.array([-3 * self._far]))[0]
