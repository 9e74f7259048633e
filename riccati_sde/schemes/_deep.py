"""Magnus-deep: the exponent of a long step, given W and H on its parts. The noises commute.

Over a step, with s in [0, 1] and b(s) the Brownian bridge, the substitution y = exp(b.a) z leaves
z' = (G + d(s)) z and changes neither end. Here G = h a_0 + W.a, and d is a power series in b::

    d = sum b_i c_i + sum b_i b_j c_ij / 2 + ...,   c_i = h [a_0, a_i] - h a_i',  c_ij = [c_i, a_j]

To first order in d, the logarithm of the flow is G + sum_n (ad G)^n integral(beta_n d), with
beta_n(s) = B_n(1 - s) / n! for the Bernoulli polynomials B_n. Every term up to the size h^(5/2)
is kept, and those of the next two sizes that were measured to matter.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import combinations, combinations_with_replacement, permutations

from .._base import Matrix
from ..equations import bracket
from ..noise import H, Monomial, W, moment
from ._magnus import magnus_sharp
from ._step import Step, Term, Weighted, increments

# The cubic terms grow in number as the cube of the noises, and soon cost more than they save.
_CUBIC_UP_TO = 6


def magnus_deep(step: Step, order: float) -> Iterator[Term | Weighted]:
    if step.pairs:  # The diffusions have stopped commuting between the times that were probed.
        yield from magnus_sharp(step, order)
        return
    a, drift = step.diffusions, step.h * step.drift
    yield (), 1.0, drift
    yield from increments(step)
    rates = {i: step.h * rate for i, rate in step.diffusion_rates.items()}
    noises = sorted({*a, *rates})
    c = {i: _sum((-step.h, step.drift_brackets.get(i)), (-1, rates.get(i))) for i in noises}
    noises = [i for i in noises if c[i] is not None]
    for i in noises:
        once = bracket(drift, c[i])
        yield (H(i),), 1.0, c[i]
        yield (moment(1, i),), 1.0, once
        yield (moment(2, i),), 1.0, bracket(drift, once)
    for i, j in combinations(noises, 2):
        weight = _area_weight(i, j, 1) + _area_weight(j, i, -1)
        yield Weighted(weight, bracket(c[i], c[j]))
    for pair in combinations_with_replacement(noises, 2):
        yield from _nested_terms(pair, bracket(c[pair[0]], a.get(pair[1])), drift, a, noises)
    yield from _terms_of_change(step, rates, c)


def _area_weight(i: int, j: int, sign: int) -> list[Monomial]:
    return [((W(j), moment(2, i)), sign), ((H(j), moment(1, i)), -sign)]


def _nested_terms(
    pair: tuple[int, int], c: Matrix | None, drift: Matrix, a: dict[int, Matrix], noises: list[int]
) -> Iterator[Weighted]:
    """The terms that are built on c_ij. The order of the indices of c does not matter."""
    if c is None:
        return
    orders = sorted(set(permutations(pair)))
    yield Weighted(
        _merged([((moment(0, i, j),), 1 / 2), ((W(j), moment(1, i)), -1)] for i, j in orders), c
    )
    yield Weighted(
        _merged([((moment(1, i, j),), 1 / 2), ((W(j), moment(2, i)), -2)] for i, j in orders),
        bracket(drift, c),
    )
    for last in noises[noises.index(pair[1]) :] if len(noises) <= _CUBIC_UP_TO else ():
        weight = _merged(
            [
                ((moment(0, i, j, k),), 1 / 6),
                ((W(k), moment(1, i, j)), -1 / 2),
                ((W(j), W(k), moment(2, i)), 1),
            ]
            for i, j, k in sorted(set(permutations((*pair, last))))
        )
        yield Weighted(weight, bracket(c, a.get(last)))


def _terms_of_change(
    step: Step, rates: dict[int, Matrix], c: dict[int, Matrix | None]
) -> Iterator[Term]:
    """What coefficients add by changing within the step. The rates are derivatives in s."""
    if step.drift_rate is None and not rates and not step.diffusion_curvatures:
        return
    a, drift = step.diffusions, step.h * step.drift
    drift_rate = _sum((step.h**2, step.drift_rate))
    yield (), 1 / 12, bracket(drift_rate, drift)
    for i in sorted({*c, *step.diffusion_curvatures}):
        with_drift_rate, with_drift = bracket(drift_rate, a.get(i)), bracket(drift, rates.get(i))
        curvature = -(step.h**2), step.diffusion_curvatures.get(i)
        c_rate = _sum((1, with_drift_rate), (1, with_drift), curvature)
        yield (W(i),), 1 / 12, _sum((1, with_drift_rate), (-1, with_drift))
        yield (moment(1, i),), -1.0, c_rate
        for j in c:
            yield (W(i), W(j)), 1 / 12, bracket(rates.get(i), a.get(j))
            first, second = bracket(c_rate, a.get(j)), bracket(c.get(i), rates.get(j))
            pair_rate = _sum((1, first), (1, second))
            yield (moment(1, i, j),), -1 / 2, pair_rate
            yield (W(j), moment(2, i)), 2.0, pair_rate
            yield (W(j), H(i)), 1 / 12, _sum((1, first), (-1, second))


def _sum(*terms: tuple[object, Matrix | None]) -> Matrix | None:
    products = [factor * matrix for factor, matrix in terms if matrix is not None]
    return sum(products[1:], products[0]) if products else None


def _merged(polynomials: Iterable[list[Monomial]]) -> list[Monomial]:
    total: Counter[tuple[object, ...]] = Counter()
    for polynomial in polynomials:
        for names, factor in polynomial:
            total[tuple(sorted(names))] += factor
    return list(total.items())  # type: ignore[arg-type]
