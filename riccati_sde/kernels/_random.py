"""Gaussian numbers as a pure function of a key and a counter, one stream for each lane.

The generator is Philox4x32-10 (Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy
as 1, 2, 3"). Having no state is what makes a path independent of threads and chunks.
"""

import math

from ._compile import inlined
from ._lanes import Lanes, reinterpret, splat, square_root

_LOW = 0xFFFFFFFF
_MANTISSA = (1 << 52) - 1
_ONE = 0x3FF0000000000000
_ROOT_HALF = 0x3FE6A09E667F3BCD
_TWO_TO_52 = 0x4330000000000000

# Taylor coefficients, highest first; each series is exact to rounding on its range.
_ATANH = tuple(1 / (2 * k + 1) for k in range(9, -1, -1))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))


@inlined
def philox(key: tuple[int, int], c0: Lanes, c1: Lanes, c2: Lanes, c3: Lanes) -> tuple[Lanes, Lanes]:
    """Scramble four 32-bit counters into two 64-bit words."""
    k0, k1 = key
    for _ in range(10):
        first, second = (c0 & _LOW) * 0xD2511F53, (c2 & _LOW) * 0xCD9E8D57
        c0, c1, c2, c3 = (second >> 32) ^ c1 ^ k0, second, (first >> 32) ^ c3 ^ k1, first
        k0, k1 = k0 + 0x9E3779B9, k1 + 0xBB67AE85
    return (c0 << 32) | (c1 & _LOW), (c2 << 32) | (c3 & _LOW)


@inlined
def _polynomial(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    value = splat(coefficients[0])
    for k in range(1, len(coefficients)):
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
def random_words(
    key: tuple[int, int], paths: Lanes, level: int, node: int, stream: int
) -> tuple[Lanes, Lanes]:
    """Return the two words that belong to one node of each path's tree."""
    zero = paths & 0
    return philox(key, paths, zero + node, zero + ((node >> 32 << 8) | level), zero + stream)
