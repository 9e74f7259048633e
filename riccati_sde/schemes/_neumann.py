"""Neumann (stochastic Taylor) schemes: the terms of M in y <- (I + M) y.

The iterated integrals are written through W, the areas and the log-signature, so noises that
commute need no area.
"""

from collections.abc import Iterator

from ..noise import W
from ._step import Step, Term, areas, increments, third_level


def neumann(step: Step, order: float) -> Iterator[Term]:
    yield from increments(step)
    if order == 0.5:  # Euler-Maruyama
        yield (), step.h, step.ito_drift
        return
    yield (), step.h, step.drift
    yield from areas(step)
    noises = step.diffusions.items()
    products = {(W(i), W(j)): a @ b for i, a in noises for j, b in noises}
    for increments_, product in products.items():
        yield increments_, 1 / 2, product
    if order == 1:
        return
    yield from third_level(step)
    yield (), step.h**2 / 2, step.ito_drift @ step.ito_drift
    for i, a in noises:
        for integrals, factor, b in [((), step.h, step.drift), *areas(step)]:
            if b is not None:
                yield (W(i), *integrals), factor / 2, a @ b + b @ a
        for increments_, product in products.items():
            yield (W(i), *increments_), 1 / 6, a @ product
