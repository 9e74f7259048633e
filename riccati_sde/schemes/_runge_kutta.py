"""The Ito integrals that weigh the stages of Kloeden and Platen's explicit schemes."""

from collections.abc import Iterator
from itertools import combinations, product

from .._base import Array
from ..equations import Pair
from ..noise import H, Integral, Monomial, W, area, triple


def ito_integrals(
    noises: list[int], pairs: frozenset[Pair], additive: bool, h: Array | float, order: float
) -> Iterator[list[Monomial]]:
    """Yield the polynomials for I_j, I_j0, I_0j, I_ij and I_ijk, as far as `order` needs them.

    Areas and triples of commuting noises are left out: their stages cancel to the scheme's order.
    """

    def signed_area(i: int, j: int, others: tuple[Integral, ...], factor: float) -> list[Monomial]:
        needed = (min(i, j), max(i, j)) in pairs
        return [((area(i, j), *others), factor if i < j else -factor)] if needed else []

    def noise_then_time(i: int, factor: float) -> list[Monomial]:
        return [((W(i),), factor * h / 2), ((H(i),), factor * h)]

    def time_then_noise(i: int, factor: float) -> list[Monomial]:
        return [((W(i),), factor * h / 2), ((H(i),), -factor * h)]

    for i in noises:
        yield [((W(i),), 1.0)]
    if order == 0.5:
        return
    yield from (noise_then_time(i, 1) if order > 1 else [] for i in noises)
    yield from (time_then_noise(i, 1) if order > 1 else [] for i in noises)
    if additive:
        return
    for i, j in product(noises, repeat=2):
        yield [((W(i), W(j)), 0.5), *signed_area(i, j, (), 1), *([((), -h / 2)] if i == j else [])]
    for i, j, k in product(noises, repeat=3) if order > 1 else ():
        polynomial: list[Monomial] = [((W(i), W(j), W(k)), 1 / 6)]
        polynomial += signed_area(j, k, (W(i),), 0.5) + signed_area(i, j, (W(k),), 0.5)
        if not pairs.isdisjoint(combinations(sorted((i, j, k)), 2)):
            polynomial.append(((triple(i, j, k),), 1.0))
        polynomial += time_then_noise(k, -0.5) if i == j else []
        polynomial += noise_then_time(i, -0.5) if j == k else []
        yield polynomial
