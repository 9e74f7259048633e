"""Magnus schemes: the terms of the exponent M in y <- exp(M) y."""

from collections.abc import Iterator
from functools import reduce
from operator import add

from ..equations import bracket, is_zero
from ..noise import H, W
from ._step import Step, Term, areas, increments, third_level


def _exact_terms(step: Step, order: float) -> Iterator[Term]:
    yield (), step.h, step.drift
    yield from increments(step)
    if order >= 1:
        yield (), step.h**3 / 12, bracket(step.drift_rate, step.drift)
        yield from areas(step)
    if order >= 1.5:
        yield from third_level(step)


def _mean_of_fourth_level(step: Step) -> Iterator[Term]:
    for i, a in step.diffusions.items():
        yield (), step.h**2 / 12, bracket(a, step.drift_brackets[i])


def _ordered_pairs(step: Step) -> list[tuple[int, int]]:
    return sorted(step.pairs | {(j, i) for i, j in step.pairs})


def lie(step: Step, order: float) -> Iterator[Term]:
    """The series cut after some level, with nothing in place of the rest."""
    return _exact_terms(step, order)


def magnus(step: Step, order: float) -> Iterator[Term]:
    """Lord, Malham and Wiese's schemes, which replace the first dropped terms by their means."""
    yield from _exact_terms(step, order)
    if order >= 1:
        yield from _mean_of_fourth_level(step)
    for i, j in _ordered_pairs(step) if order == 1 else ():
        if (nested := step.nested(i, i, j)) is not None:
            yield (), step.h**2 / 12, step.diffusions[j] @ nested


def _never_multiply(step: Step) -> bool:
    """Tell if the diffusions' products with their brackets are zero by their pattern alone.

    That spares a bracket for each pair of noises where they are additive.
    """
    others = [*step.drift_brackets.values(), *step.diffusion_rates.values()]
    sizes = [abs(b) for b in others if b is not None]
    if not sizes or not step.diffusions:
        return True
    a, b = reduce(add, map(abs, step.diffusions.values())), reduce(add, sizes)
    return is_zero(a @ b + b @ a)


def magnus_sharp(step: Step, order: float) -> Iterator[Term]:
    """The same, with their means given the noise already drawn. All terms are Lie elements."""
    yield from _exact_terms(step, order)
    h = step.h
    if order == 1:
        yield from _mean_of_fourth_level(step)
        for i, j in _ordered_pairs(step):
            yield (W(j),), h / 12, step.nested(i, i, j)
        return
    if _never_multiply(step):
        return
    for i, a in step.diffusions.items():
        for j in step.diffusions:
            with_rate = bracket(a, step.diffusion_rates.get(j))
            yield (W(i), W(j)), -h / 12, with_rate
            for matrix in (bracket(a, step.drift_brackets[j]), with_rate):
                yield (H(i), H(j)), 0.6 * h, matrix
                if i == j:
                    yield (), h**2 / 30 + 0.6 * h * step.unseen_variance, matrix
