"""What a claim needs of the lattice: how wide, how fine at each time, and what that costs."""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._base import Array, require_memory
from .._claims import Asymptotes, Claim, cell_moments, on_cube, underlyings
from .._markets import Market, Transition
from ._lattice import Lattice
from ._stack import Stack

LEVELS = 7
GAIN = 1.3  # The resolution grows by this factor from level to level.
# By dimension, at resolution 1: nodes to the deviation over which the value has been smoothed,
# and at least to the deviation at maturity; the payoff's samples to the latter.
_NODES = {1: (7.5, 8.0, 400.0), 2: (1.6, 4.0, 36.0), 3: (1.0, 2.5, 6.0)}
_SMALL_STACK, _TALL_SHARE = 8, 1 / 3  # A taller stack affords this share of the nodes.
_STACK_ROUGH_CELLS = 32  # A row of a stack has few kinks, so only so many cells are subdivided.
_TAILS = {1: 9.0, 2: 7.0, 3: 6.0}  # By dimension, the chance of leaving the table is exp(-this).
# With this share of that exponent, a path from the table's end feels the lattice's end.
_MARGIN = 0.6
# Dividing by this power of S shortens a heavy left tail, and its square needs no mean of S.
_HEAVY_DAMPING = 0.3
_MAX_LOG_RETURN = 30.0  # Rounding in the transforms is of the size of the largest payment.
# The first level resolves the value until this share of the variance is left.
_LAST_MOMENT = 1 / 1024
# In values that pass through a step, of which a core does about 3e7 a second: the most for the
# third run, which is the first with an estimate of its error, and for a further one.
_MOST_WORK, _FURTHER_WORK = 2e9, 4e8
# A run may hold so many values at one time, and a period makes so many copies of them.
_MOST_VALUES, _COPIES = 8e6, 10
_LEAST_RESOLUTION, _MOST_BLURRED = 0.4, 1 / 32  # Beyond these, a refusal is of more use.
_SAMPLED_PATHS = 2048  # They give the scale to a few percent.


class _RunCost(NamedTuple):
    work: float  # the values that pass through a step
    values: float  # the most that are held at one time

    def is_within(self, most_work: float) -> bool:
        return self.work <= most_work and self.values <= _MOST_VALUES


class LatticePlan:
    def __init__(self, market: Market, claim: Claim, dates: Array | None) -> None:
        self.claim, self.dates, self.spot = claim, dates, np.atleast_1d(market.spot)
        self.maturity, (self._centre, self._root) = claim.maturity, market.log_law(claim.maturity)
        used = underlyings(claim.pay, market.assets, np.log(self.spot) + self._centre, self._root)
        self.dimension, self.transitions = len(used), market.transitions(self.maturity, used)
        first = self.transitions(0)
        self.timeline = first.timeline
        # Nothing happens between these times. Continuous trading also stops where the market bends.
        self.events = np.unique(
            [0, *claim.fixings, *([] if dates is None else dates), self.maturity]
        )
        if dates is None:
            self.events = self.timeline.cuts_between(self.events)
        far = first.reach(_TAILS[self.dimension], np.zeros(2)).clip(max=_MAX_LOG_RETURN)
        self.asymptotes, self.damping, self._powers = self._growth(first, far)
        self.asymptotes.require_variance(market.explosion_time, self.maturity)
        self.stack = None
        if len(claim.fixings):
            scale, trend = first.root.item(), first.trend.item() * self.maturity
            logs = self.reach(first, 0)[0] * [-scale, scale] + sorted([0, trend])
            spent = self.spent(claim.fixings)
            self.stack = Stack(claim, self.spot.item(), logs, trend, first.deviation * scale, spent)
        self._first_resolution = 1.0
        self._least_share = _LAST_MOMENT if self.dimension > 1 else 0.0
        self._fit(self.transitions(2))

    def _growth(self, transition: Transition, far: Array) -> tuple[Asymptotes, float, Array]:
        """Return the payoff's line, its damping, and the powers that weigh the two tails."""
        is_plain = self.dimension == 1 and not len(self.claim.fixings)
        along = [
            Asymptotes(payment, far.max(), linear=is_plain and transition.is_traded)
            for payment in self._rays(transition)
        ]
        powers = np.array([line.powers for line in along])
        asymptotes = along[0]
        asymptotes.powers = np.array([powers[:, 0].min(), powers[:, 1].max()])
        if not is_plain:
            return asymptotes, 0.0, asymptotes.powers
        low, high = asymptotes.powers
        is_heavy = transition.is_traded and asymptotes.is_heavy
        if low == 0 and (high > 0 or is_heavy):
            asymptotes.vanish_at_low_prices()
        x = 2 * np.linspace(-far[0], far[1], 513)
        for_tail = _HEAVY_DAMPING if is_heavy else 0.0
        rates = np.linspace(low, max(high, for_tail), 33)
        sizes = (np.abs(asymptotes.remainder(x)) * np.exp(-np.outer(rates, x))).max(axis=1)
        damping = rates[sizes <= 2 * sizes.min()][-1]
        left = low or min(damping, for_tail) / 2
        return asymptotes, damping, np.array([left, max(high, damping)])

    def _rays(self, transition: Transition) -> list[Callable[[Array], Array]]:
        """Return the payoff along each coordinate; with a statistic, along S, a and both."""
        directions = self.claim.per_outcome(transition.root.T)
        if len(self.claim.fixings):
            directions = directions * np.array([[1, 1], [1, 0], [0, 1]])
        forward = self.claim.per_outcome(
            self.prices(transition, self.maturity, np.zeros((self.dimension, 1)))
        )

        def along(direction: Array, x: Array) -> Array:
            return self.claim.pay(forward * np.exp(np.outer(x, direction)))

        return [partial(along, direction) for direction in directions]

    def prices(self, transition: Transition, time: float, x: Array) -> Array:
        """Return the prices (points, assets) at the coordinates x, shape (dimension, points)."""
        return self.spot * np.exp(transition.trend * time + (transition.root @ x).T)

    def reach(self, transition: Transition, level: int) -> tuple[Array, Array]:
        """Return how far down and up the lattice goes, and how much of that feels its ends."""
        tail = _TAILS[self.dimension] + level / 2
        # Without an error to integrate, the payoff is never squared.
        powers = self._powers / (2 if self.dates is None and transition.is_complete else 1)
        # The cap grows with the level too, so that what it cuts off is noticed.
        most = (
            _MAX_LOG_RETURN
            * (1 + level / LEVELS)
            / max(*np.abs(powers), np.abs(transition.root).max())
        )
        damped = np.array([max(powers[0], 0), 0])
        margin = transition.reach(_MARGIN * tail, damped).clip(max=most)
        return transition.reach(tail, powers).clip(max=most) + margin, margin

    def resolution(self, level: int) -> float:
        return self._first_resolution * GAIN**level

    def segments(self, fixed: int, level: int) -> list[Array]:
        return self.stack.segments(fixed, self.resolution(level)) if self.stack else [np.ones(1)]

    def spent(self, times: Array | float) -> Array:
        """Return the share of the price's variance that is spent by each time."""
        return self.timeline.clock(times) / self.maturity

    def next_payment(self, time: float) -> float:
        """Return the first fixing from this time on, or else the maturity."""
        fixings = self.claim.fixings
        return float(np.append(fixings, self.maturity)[fixings.searchsorted(time)])

    def smoothing(self, times: Array | float) -> Array:
        """Return the share of the price's variance that has smoothed the value at each time."""
        fixings = self.claim.fixings if self.stack else np.array([self.maturity])
        to_come = len(fixings) - fixings.searchsorted(times, "right")
        ends = self.spent(fixings)
        ahead = np.append(ends, 1.0)[len(ends) - to_come] - self.spent(times)
        if self.stack and not self.claim.statistic.side:
            # A later move of the price reaches a mean through the fixings that are left.
            weighted = np.diff(ends) * np.arange(len(ends) - 1, 0, -1) ** 2
            later = np.concatenate([[0, 0], np.cumsum(weighted[::-1])])
            ahead = ahead + later[to_come] / np.maximum(to_come, 1) ** 2
        return ahead

    def lattices(self, transition: Transition, level: int, times: Array) -> list[Lattice]:
        """Return a lattice for each of the increasing `times`, and last one for the payoff.

        Going backward the value grows smoother, and the lattices coarser.
        """
        nodes, least, samples = np.array(_NODES[self.dimension]) * self.resolution(level)
        if sum(map(len, self.segments(1, 0))) > _SMALL_STACK:
            nodes, samples = nodes * _TALL_SHARE, samples / 2
        smoothing = np.maximum(self.smoothing(times), self._least_smoothing)
        needed = np.maximum(nodes / np.sqrt(smoothing), least)
        # Each change of lattice filters the spectrum, so it comes in steps.
        needed = np.maximum.accumulate(needed)
        needed = needed[-1] / GAIN ** np.floor(np.log(needed[-1] / needed) / np.log(GAIN))
        oversampling = 2 if self.dimension == 1 else 1
        finest = max(samples, oversampling * needed[-1])
        base = Lattice.covering(
            self.reach(transition, level)[0], self.dimension, transition.deviation, self.damping
        )
        made = {n: base.with_spacing(base.deviation / n) for n in {*needed, finest}}
        return [made[n] for n in [*needed, finest]]

    @property
    def _least_smoothing(self) -> float:
        """The share of the variance below which a lattice does not follow the value's detail."""
        least = np.median(np.diff(np.union1d(self.spent(self.claim.fixings), [0, 1])))
        if self.dates is not None:
            gap = min(np.median(np.diff(self.spent(self.dates), append=1)), least)
            least = np.sqrt(gap * least) if self.stack else gap / 2
        elif not self.stack:
            least *= _LAST_MOMENT
        return max(float(least), self._least_share)

    def payoff(self, transition: Transition, lattice: Lattice, level: int) -> tuple[Array, Array]:
        """Return the damped remainder of the payoff on the lattice, and its mean square."""
        claim, x = self.claim, lattice.nodes

        def pay(z: Array, a: float | None = None) -> Array:
            outcomes = self.prices(transition, self.maturity, np.atleast_2d(z))
            if a is not None:
                final = np.full(len(outcomes), a)
                if claim.fixes_at_maturity:
                    final = claim.statistic.update(final, outcomes[:, 0], len(claim.fixings) - 1)
                outcomes = np.column_stack([outcomes, final])
            return claim.pay(outcomes) - self.asymptotes.level

        if self.dimension > 1:
            mean, variance = on_cube(pay, x, self.dimension, len(self.spot))[None], np.zeros(1)
        elif self.stack:
            stack = np.concatenate(self.segments(claim.fixings_before_maturity, level))
            rows = [cell_moments(partial(pay, a=a), x, _STACK_ROUGH_CELLS) for a in stack]
            mean, variance = np.stack(rows, axis=1)
        else:
            mean, variance = np.array(cell_moments(self.asymptotes.remainder, x))[:, None]
        weight = np.exp(-self.damping * x)
        values, squares = mean * weight, (mean**2 + variance) * weight**2
        return lattice.windowed(values[:, None]), lattice.windowed(squares[:, None], 2)

    @cached_property
    def payments(self) -> Array:
        """Typical payments, from rough paths; they set the scale of the accuracy and no more."""
        claim, random = self.claim, np.random.default_rng(0)
        times = self.spent(np.union1d(claim.fixings, [self.maturity]))
        logs, a = np.zeros((_SAMPLED_PATHS, len(self.spot))), np.ones(_SAMPLED_PATHS)
        for k, step in enumerate(np.diff(times, prepend=0)):
            logs += (
                step * self._centre
                + np.sqrt(step) * random.standard_normal(logs.shape) @ self._root
            )
            if k < len(claim.fixings):
                a = claim.statistic.update(a, self.spot * np.exp(logs[:, 0]), k)
        prices = self.spot * np.exp(logs)
        return claim.pay(np.column_stack([prices, a]) if self.stack else prices)

    def stops(self, start: float, end: float, level: int) -> int:
        """Return how many times integrate the error of continuous trading over this period."""
        share = self.timeline.share(start, end)
        return int(np.ceil(20 * share**0.6 * (1 + 0.2 * level))) + 1 + level

    def _cost(self, transition: Transition, level: int) -> _RunCost:
        *lattices, finest = self.lattices(transition, level, self.events[:-1])
        stack = sum(map(len, self.segments(max(len(self.claim.fixings) - 1, 1), level)))
        sizes = np.array(
            [stack * len(transition.nodes) * float(g.count) ** self.dimension for g in lattices]
        )
        layers = 2 + len(transition.held)
        passes = [layers] * len(sizes)
        if self.dates is None and not transition.is_complete:
            passes = [2 * self.stops(*period, level) for period in pairwise(self.events)]
        samples = stack * float(finest.count) ** self.dimension / 2
        return _RunCost(float(sizes @ passes), max(sizes.max() * max(layers / 4, 1), samples))

    def _fit(self, transition: Transition) -> None:
        """Lower the resolution until three runs are affordable, or refuse."""
        while not (cost := self._cost(transition, 2)).is_within(_MOST_WORK):
            if 0 < self._least_share < _MOST_BLURRED:  # On several assets, blur the last dates.
                self._least_share *= GAIN
                continue
            self._first_resolution /= GAIN**0.5
            if self._first_resolution < _LEAST_RESOLUTION:
                raise ValueError(
                    f"The {len(self.events) - 1:,} periods between dates and fixings need "
                    f"{cost.values:.1e} values at a time and {cost.work:.1e} in all, even on a "
                    f"coarse lattice; the limits are {_MOST_VALUES:.0e} and {_MOST_WORK:.0e}. "
                    "Use fewer dates or fixings, or a payoff on fewer assets."
                )
        require_memory(
            8 * _COPIES * cost.values, "The claim's values", "Use fewer dates or fixings."
        )

    def affords(self, transition: Transition, level: int) -> bool:
        if level <= 2:  # `_fit` has made room for these.
            return True
        return self._cost(transition, level).is_within(_FURTHER_WORK)
