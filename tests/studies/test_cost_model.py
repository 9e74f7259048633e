from fractions import Fraction

import pytest
from scipy.optimize import brentq

import riccati_sde as rs

PAPER_TABLE = {
    1: "-1/2",
    1.5: "-1/2 -1/2",
    2: "-1/2 -2/5 -1/2",
    2.5: "-1/2 -5/14 -5/14 -1/2",
    3: "-1/2 -1/3 -3/10 -1/3 -1/2",
}


@pytest.mark.parametrize("order", PAPER_TABLE)
def test_the_papers_exponents(order):
    exponents = [rs.studies.cost_exponent(order, length) for length in range(2, int(2 * order) + 1)]
    assert exponents == pytest.approx([float(Fraction(x)) for x in PAPER_TABLE[order].split()])


@pytest.mark.parametrize(("order", "noises"), [(1, 2), (1, 3), (1.5, 3), (2, 2), (2, 4), (3, 9)])
def test_the_two_efforts_meet_at_the_critical_step(order, noises):
    def quadrature(h):  # Nested sums over Q = h^(l - 1 - 2M) sub-steps, on each of 1 / h steps.
        lengths = range(2, min(noises, int(2 * order)) + 1)
        return max((h ** (n - 1 - 2 * order)) ** (n - 1) / h for n in lengths)

    meeting = brentq(lambda h: quadrature(h) - 76 / h, 1e-4, 1)
    assert rs.studies.critical_step(order, noises, 76) == pytest.approx(meeting)


@pytest.mark.parametrize(("order", "length"), [(0.5, 2), (1.2, 2), (1, 3), (2, 1)])
def test_integrals_outside_the_model_are_refused(order, length):
    with pytest.raises(ValueError, match=r"order|length"):
        rs.studies.beta(order, length)
