"""The user's payoff as a black box: calling it safely, and finding what it depends on."""

import copy
from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array

Payoff: TypeAlias = Callable[[Array], ArrayLike]
# A checked payoff: it takes outcomes (points, entries), and returns finite floats (points,).
Pay: TypeAlias = Callable[[Array], Array]

_MAX_UNDERLYINGS = 3  # Each is an axis of the grid.
_ROUGH_CELLS = 128  # No usual payoff has so many kinks.
_BATCH = 2**16  # The payoff gets so many prices at a time, which stay in the cache.
# A rough cell is cut into so many parts twice over, which places a jump to 2e-5 of it.
_PARTS = 256
_PROBES = 2**15  # They find an asset that matters in one outcome of thousands.
# The largest log return at which a payment is looked for.
_FARTHEST = 12.0
_WIDE = 4.0  # A payoff is tried for soundness over so many deviations.
_SAME_PAYMENT = 1e-4  # This is loose enough for a payoff that works in float32.
_MOVED = 1e-13  # A larger relative change in the payoff is more than rounding.
_LARGEST = 1e100  # The square of a larger payment may overflow in the tails.


def as_payoff(payoff: Callable[..., ArrayLike]) -> Callable[..., ArrayLike]:
    if not callable(payoff):
        raise TypeError(
            "payoff must be a function of the terminal prices, such as "
            f"lambda S: np.maximum(S[..., 0] - 100, 0); got {type(payoff).__name__}."
        )
    if isinstance(payoff, np.vectorize) and payoff.otypes is None:
        # It would take the type of all payments from the first, and max(S - K, 0) may be an int.
        payoff = copy.copy(payoff)
        payoff.otypes = "d"
    return payoff


def evaluate(payoff: Callable[..., ArrayLike], prices: Array, *statistic: Array) -> Array:
    """Return the payoff, shape (points,), at `prices`, shape (points, assets)."""
    points = len(prices)
    remedy = "Take asset i as S[..., i], and use np.maximum and np.where for max and if."
    try:
        # np.where computes both branches, so only what comes out is judged.
        with np.errstate(all="ignore"):
            given = payoff(*(array.copy(order="K") for array in (prices, *statistic)))
            values = np.asarray(given)
    except (ValueError, TypeError, IndexError) as error:
        if "positional argument" in str(error):
            remedy = "A payoff takes S alone, and that of a PathClaim takes (S, a)."
        raise ValueError(
            f"payoff failed on prices of shape {prices.shape}: {error}. {remedy}"
        ) from error
    if values.dtype.kind not in "biuf":
        raise TypeError(f"payoff must return real numbers, got dtype {values.dtype}.")
    if values.ndim == 0:
        remedy += " Write a constant c as np.full(len(S), c)."
    if values.shape not in ((points,), (points, 1)):
        raise ValueError(
            f"payoff must return shape ({points},) for prices of shape {prices.shape}, got "
            f"shape {values.shape}. {remedy}"
        )
    values = values.reshape(points).astype(float)
    if np.ma.is_masked(given):
        values[np.ma.array(given).mask.ravel()] = np.nan
    if not np.isfinite(values).all():
        index = np.argmin(np.isfinite(values))
        raise ValueError(
            f"payoff must be finite at all positive prices, got {values[index]} at "
            f"S = {prices[index].tolist()}{''.join(f', a = {a[index]}' for a in statistic)}."
        )
    return values


def fingerprint(pay: Pay, spot: Array, deviation: Array) -> tuple[Array, Array]:
    """Return prices, and the payments by which the payoff is recognised, if it is a sound one."""
    # More points than assets, so that a payoff that reads the wrong axis fails here.
    prices = spot * np.exp(np.random.default_rng(0).normal(0, 0.4, (len(spot) + 63, len(spot))))
    values = pay(prices)
    if np.abs(values).max() > _LARGEST:
        raise ValueError(
            f"payoff reaches {np.abs(values).max():.1e} near the spot, and its square would "
            "overflow. Express it in larger units."
        )
    wide = np.random.default_rng(1).uniform(-_WIDE, _WIDE, (32, len(spot)))
    both = np.vstack([prices[:32], spot * np.exp((wide * deviation).clip(-_FARTHEST, _FARTHEST))])
    order = np.arange(len(both))
    _require_pointwise(pay, prices, [np.arange(len(prices))[::-2][:-1], order[::2]])
    # np.vectorize goes wrong by the first row, so every row gets to be first.
    _require_pointwise(pay, both, (order + order[:, None]) % len(both))
    return prices, values


def _require_pointwise(pay: Pay, prices: Array, selections: Iterable[Array]) -> None:
    values = pay(prices)
    for rows in selections:
        again = pay(prices[rows])
        gaps = np.abs(again - values[rows])
        if gaps.max() > _SAME_PAYMENT * np.abs(values).max():
            k = gaps.argmax()
            raise ValueError(
                f"payoff must depend on each row of S alone, but at S = {prices[rows][k]} it paid "
                f"{values[rows][k]:g} and then {again[k]:g}. The rows are separate outcomes at "
                "maturity, not a path: S[0] is not the spot, and S.mean() is no average over time; "
                "see PathClaim for that. If it uses np.vectorize, pass otypes=[float], or "
                "payments are cut to integers."
            )


def remote_payment(pay: Pay, spot: Array, deviation: Array) -> float | None:
    """Return the size of the nearest payments of a payoff that is flat around the spot.

    `deviation` is that of each log price. The result is 0 if the payoff moves within three of
    them, and None if it is never seen to move.
    """
    base = pay(np.tile(spot, (2, 1)))[0]
    cube = deviation * np.random.default_rng(0).uniform(-1, 1, (512, len(spot)))

    def largest(radius: float) -> float:
        prices = spot * np.exp((radius * cube).clip(-_FARTHEST, _FARTHEST))
        return float(np.abs(pay(prices) - base).max())

    radius = 3.0
    if largest(radius):
        return 0.0
    while radius * deviation.min() < _FARTHEST:
        radius += max(1.0, radius / 16)
        if first := largest(radius):
            # One step on, since the first payment seen may lie just past a strike.
            return max(first, largest(radius + 1))
    return None


def cell_moments(
    function: Callable[[Array], Array], nodes: Array, count: int = _ROUGH_CELLS
) -> tuple[Array, Array]:
    """Return the mean and the variance of `function` on the cells around uniform `nodes`.

    The midpoint serves where the function is smooth. The `count` roughest cells are subdivided,
    and their steepest part once more, which places jumps and kinks without being told where.
    """
    mean = function(nodes)
    variance = np.zeros_like(mean)
    # Relative to the local size, or smooth growth in a tail would outrank a jump.
    size = np.abs(mean[2:]) + np.abs(mean[:-2]) + np.finfo(float).tiny
    roughness = np.abs(np.diff(mean, 2)) / (size + np.abs(mean[1:-1]))
    rough = 1 + np.argpartition(roughness, -count)[-count:]
    spacing, cells = nodes[1] - nodes[0], np.arange(count)

    def subdivide(starts: Array, width: float) -> Array:
        inside = starts[:, None] + np.linspace(0, width, _PARTS + 1)
        return function(inside.ravel()).reshape(inside.shape)

    coarse = subdivide(nodes[rough] - spacing / 2, spacing)
    steepest = np.abs(np.diff(coarse)).argmax(axis=1)
    fine = subdivide(nodes[rough] + spacing * (steepest / _PARTS - 0.5), spacing / _PARTS)

    def average(coarse: Array, fine: Array) -> Array:
        parts = (coarse[:, 1:] + coarse[:, :-1]) / 2
        parts[cells, steepest] = np.trapezoid(fine, dx=1 / _PARTS)
        return parts.mean(axis=1)

    mean[rough] = average(coarse, fine)
    variance[rough] = average(*((values - mean[rough, None]) ** 2 for values in (coarse, fine)))
    return mean, variance


def on_cube(function: Callable[[Array], Array], nodes: Array, dimension: int, assets: int) -> Array:
    """Return a function of points (dimension, points) on the cube of `nodes`."""
    values = np.empty([len(nodes)] * dimension)
    rows = max(1, _BATCH // (values[0].size * assets))
    for first in range(0, len(nodes), rows):
        block = slice(first, first + rows)
        z = np.array(np.meshgrid(nodes[block], *[nodes] * (dimension - 1), indexing="ij"))
        values[block] = function(z.reshape(dimension, -1)).reshape(z.shape[1:])
    return values


def underlyings(pay: Pay, assets: Array, centre: Array, root: Array) -> list[int]:
    """Return the assets whose price moves the payoff, unless they are too many.

    Log prices are probed around `centre` with covariance root @ root.T, and three times as wide.
    """
    if len(centre) == 1:
        return [0]
    # Many assets get fewer probes, to bound the memory and the time.
    probes = max(2**11, min(_PROBES, 2**20 // len(centre)))
    normals = np.random.default_rng(0).standard_normal((len(centre), probes))
    normals[:, ::2] *= 3
    prices = np.exp(centre[:, None] + root @ normals)
    base = pay(prices.T)
    found: list[int] = []
    for asset in range(len(centre)):
        moved = prices.copy()
        moved[asset] = np.roll(prices[asset], 1)
        if (np.abs(pay(moved.T) - base) > _MOVED * np.abs(base)).any():
            found.append(asset)
        if len(found) > _MAX_UNDERLYINGS:
            raise ValueError(
                f"payoff may depend on at most {_MAX_UNDERLYINGS} assets, but it depends on "
                f"{assets[found].tolist()} at least. The market may hold any number; "
                "model a large basket as one asset that is not tradable."
            )
    # A payoff that never moved may still pay far out in the tails.
    return found or list(range(min(len(centre), _MAX_UNDERLYINGS)))
