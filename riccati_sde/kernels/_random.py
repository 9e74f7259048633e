"""Gaussian numbers as a pure function of a key and a counter, one stream for each lane.

The generator is Philox4x32-10 (Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy
as 1, 2, 3"). Having no state is what makes a path independent of threads and chunks.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._base import Array
from ._compile import inlined
from ._lanes import Lanes, reinterpret, square_root
from ._narrow import (
    bits_of,
    crossed,
    crossed_high_product,
    from_bits,
    joined,
    low_halves,
    signed_values,
    single_root,
)

Coefficients: TypeAlias = tuple[float, ...]
State: TypeAlias = tuple[Lanes, ...]  # four half words, and the two of the key

_MANTISSA = (1 << 52) - 1
_ONE = 0x3FF0000000000000
_ROOT_HALF = 0x3FE6A09E667F3BCD
_TWO_TO_52 = 0x4330000000000000
_SINGLE_MANTISSA = (1 << 23) - 1
_SINGLE_ONE = 0x3F800000
_SINGLE_ROOT_HALF = 0x3F3504F3

# Taylor coefficients, highest first; each series is exact to rounding on its range.
_ATANH = tuple(1 / (2 * k + 1) for k in range(9, -1, -1))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))


def _fit(function: Callable[[Array], Array], low: float, high: float, degree: int) -> Coefficients:
    """Return the least-squares polynomial, whose error has no mean to bias a variance."""
    x = low + (high - low) * (np.arange(64) + 0.5) / 64
    return tuple(np.polyfit(x, function(x), degree).tolist())


# For singles: -2 log(1 + x) / x, and the sine over x and the cosine of x pi / 2 in terms of x^2.
_ROUGH_LOG = _fit(lambda x: -2 * np.log1p(x) / x, math.sqrt(0.5) - 1, math.sqrt(2) - 1, 5)
_ROUGH_SINE = _fit(lambda x: np.sin(np.sqrt(x) * np.pi / 2) / np.sqrt(x), 0, 0.25, 2)
_ROUGH_COSINE = _fit(lambda x: np.cos(np.sqrt(x) * np.pi / 2), 0, 0.25, 3)


@inlined
def _round(state: State) -> State:
    c0, c1, c2, c3, k0, k1 = state
    first, second = crossed_high_product(c0, 0xD2511F53), crossed_high_product(c2, 0xCD9E8D57)
    c0, c1, c2, c3 = second ^ (c1 ^ k0), c2 * 0xCD9E8D57, first ^ (c3 ^ k1), c0 * 0xD2511F53
    return c0, c1, c2, c3, k0 + 0x9E3779B9, k1 + 0xBB67AE85


@inlined
def _scramble(
    key: tuple[int, int], c0: Lanes, c1: Lanes, c2: Lanes, c3: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Philox on half words. Each round crosses the lanes, so the odd words run one round ahead."""
    state = c0, crossed(c1), c2, crossed(c3), key[0], key[1]
    # LLVM would not unroll a loop, and so not share work between the nodes.
    state = _round(_round(_round(_round(_round(state)))))
    state = _round(_round(_round(_round(_round(state)))))
    return state[0], crossed(state[1]), state[2], crossed(state[3])


@inlined
def philox(key: tuple[int, int], c0: Lanes, c1: Lanes, c2: Lanes, c3: Lanes) -> tuple[Lanes, Lanes]:
    """Scramble four 32-bit counters into two 64-bit words."""
    a, b, c, d = _scramble(key, low_halves(c0), low_halves(c1), low_halves(c2), low_halves(c3))
    return joined(a, b), joined(c, d)


@inlined
def _polynomial(coefficients: Coefficients, x: Lanes) -> Lanes:
    value = x * coefficients[0] + coefficients[1]
    for k in range(2, len(coefficients)):
        value = value * x + coefficients[k]
    return value


@inlined
def _logarithm(x: Lanes) -> Lanes:
    # x = 2^exponent * m with m in [sqrt(1/2), sqrt(2)), and log m = 2 atanh((m - 1) / (m + 1)).
    shifted = reinterpret(x) + (_ONE - _ROOT_HALF)
    exponent = reinterpret((shifted >> 52) | _TWO_TO_52) - (2.0**52 + 1023)
    m = reinterpret((shifted & _MANTISSA) + _ROOT_HALF)
    ratio = (m - 1.0) / (m + 1.0)
    return exponent * math.log(2.0) + (ratio + ratio) * _polynomial(_ATANH, ratio * ratio)


@inlined
def uniform(words: Lanes) -> Lanes:
    """Turn random words into numbers strictly between 0 and 1."""
    return reinterpret((words >> 12) | _ONE) - (1 - 2.0**-53)


@inlined
def box_muller(first: Lanes, second: Lanes) -> tuple[Lanes, Lanes]:
    """Turn two random words into two independent standard normal numbers."""
    radius = square_root(-2.0 * _logarithm(2.0 - reinterpret((first >> 12) | _ONE)))
    angle = (reinterpret((second >> 12) | _ONE) - 1.5) * (math.pi / 2)
    square = angle * angle
    sine = reinterpret(angle * _polynomial(_SINE, square))
    cosine = reinterpret(_polynomial(_COSINE, square))
    # The angle covers a quarter of the circle; two spare bits choose the quarter.
    swap = (sine ^ cosine) & (0 - (second & 1))
    radius = reinterpret(reinterpret(radius) ^ (first << 63))
    return radius * reinterpret(cosine ^ swap), radius * reinterpret(sine ^ swap)


@inlined
def _counter(paths: Lanes, level: int, first: int, offset: int, stream: int) -> State:
    """Return the counter of node first + offset, which has the upper half of `first`.

    Only one word then changes with the offset, so the nodes share most of the first three rounds.
    """
    zero = low_halves(paths) & 0
    place = zero + ((first >> 32 << 8) | level)
    return low_halves(paths), zero + (first + offset), place, zero + stream


@inlined
def random_words(
    key: tuple[int, int], paths: Lanes, level: int, first: int, offset: int, stream: int
) -> tuple[Lanes, Lanes]:
    """Return the two words that belong to one node of each path's tree."""
    c0, c1, c2, c3 = _counter(paths, level, first, offset, stream)
    a, b, c, d = _scramble(key, c0, c1, c2, c3)
    return joined(a, b), joined(c, d)


@inlined
def _two_rounds(states: tuple[State, State]) -> tuple[State, State]:
    one, other = _round(states[0]), _round(states[1])
    return _round(one), _round(other)


@inlined
def _shortened(upper: Lanes, crossed_lower: Lanes) -> Lanes:
    """Keep a word's upper half, but its own last bit, in the room of a single."""
    return from_bits((upper & 0xFFFFFFFE) | (crossed(crossed_lower) & 1))


@inlined
def short_words(
    key: tuple[int, int], paths: Lanes, level: int, first: int, offset: int, stream: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return what `rough_normals` needs of the `random_words` of a node, and of the next.

    The two take their rounds in turns, since each round must wait for the one before.
    """
    c0, c1, c2, c3 = _counter(paths, level, first, offset, stream)
    states = (c0, c1, c2, c3, key[0], key[1]), (c0, c1 + 1, c2, c3, key[0], key[1])
    one, other = _two_rounds(_two_rounds(_two_rounds(_two_rounds(_two_rounds(states)))))
    return (
        _shortened(one[0], one[1]),
        _shortened(one[2], one[3]),
        _shortened(other[0], other[1]),
        _shortened(other[2], other[3]),
    )


@inlined
def rough_normals(first: Lanes, second: Lanes) -> tuple[Lanes, Lanes]:
    """Return what `box_muller` makes of two words, as singles of about six digits."""
    a, c = bits_of(first), bits_of(second)
    shifted = bits_of(signed_values((a ^ 0xFFFFFFFF) >> 1) + 0.5)
    shifted += _SINGLE_ONE - _SINGLE_ROOT_HALF
    exponent = signed_values((shifted >> 23) - (127 + 31))
    x = from_bits((shifted & _SINGLE_MANTISSA) + _SINGLE_ROOT_HALF) - 1.0
    radius = single_root(exponent * (-2 * math.log(2.0)) + x * _polynomial(_ROUGH_LOG, x))
    angle = from_bits((c >> 9) | _SINGLE_ONE) - 1.5
    square = angle * angle
    sine = bits_of(angle * _polynomial(_ROUGH_SINE, square))
    cosine = bits_of(_polynomial(_ROUGH_COSINE, square))
    swap = (sine ^ cosine) & (0 - (c & 1))
    radius = from_bits(bits_of(radius) ^ (a << 31))
    return radius * from_bits(cosine ^ swap), radius * from_bits(sine ^ swap)
