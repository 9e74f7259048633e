"""Every scheme against an ODE solver that follows a fine polygon through the Wiener path."""

from functools import lru_cache

import numpy as np
import pytest
from problems import (
    D0,
    D1,
    D2,
    D3,
    RICCATI,
    SCHEMES,
    Y0,
    Field,
    commuting_matrices,
    end_state,
    random_matrices,
)  # fmt: skip
from references import (
    linear_flow,
    relative_error,
    riccati_flow,
    signature,
    slope,
    typical_error,
    wiener_path,
)  # fmt: skip
from scipy.linalg import expm

import riccati_sde as rs

TOLERANCE = 0.15
INTERVALS, PATHS = 16384, 128
# The polygon is within about 2e-5 of the solution, so a high order must stop at coarser steps.
STEPS = {0.5: [64, 256, 1024], 1: [32, 128, 512], 1.5: [32, 128, 256]}


def varying(matrices, seed):
    changes = random_matrices(seed, len(matrices), len(matrices[0]), 0.3)
    return [
        lambda t, a=a, b=b: a + np.sin(3 * t) * b for a, b in zip(matrices, changes, strict=True)
    ]


def varying_but_commuting():
    first, second = commuting_matrices(3, 2, 3)
    drift = varying(random_matrices(4, 1, 3), 5)
    return [*drift, lambda t: np.cos(2 * t) * first + t * second, lambda t: (1 + t) * second]


LINEAR_CASES = {
    "paper, 2 noises": [D0, D1, D2],
    "paper, 3 noises": [D0, D1, D2, D3],
    "random, 2 noises": random_matrices(1, 3, 3),
    "random, 3 noises": random_matrices(2, 4, 3, 0.4),
    "varying, 2 noises": varying([D0, D1, 0.5 * D2], 6),
    "varying, 3 noises": varying(random_matrices(7, 4, 3, 0.4), 8),
    "commuting": [*random_matrices(9, 1, 3), *commuting_matrices(10, 2, 3)],
    "varying, commuting": varying_but_commuting(),
    "one varying noise": varying([D0, D2], 12),
}


@lru_cache(1)
def linear_case(name):
    matrices = LINEAR_CASES[name]
    size = len(matrices[0](0) if callable(matrices[0]) else matrices[0])
    initial = np.resize(Y0, size)
    times, W = wiener_path(0, PATHS, INTERVALS, len(matrices) - 1)
    equation = rs.LinearSDE(matrices[0], matrices[1:], calculus="stratonovich")
    reference = linear_flow(matrices, initial, times, W)
    return equation, initial, rs.ObservedPath(times, W), reference


def measured_order(case, method, order, steps):
    equation, initial, noise, reference = case
    options = {"noise": noise, "method": method, "order": order}
    ends = (end_state(equation, initial, steps=n, **options) for n in steps)
    return slope(steps, [typical_error(end, reference) for end in ends])


@pytest.mark.parametrize(("method", "order"), SCHEMES)
@pytest.mark.parametrize("name", LINEAR_CASES)
def test_linear_equations(name, method, order):
    case = linear_case(name)
    # With commuting noise, the terms that order 1 adds to Magnus 1/2 only shrink its constant.
    gains = method in ("magnus", "lie") and rs.analyze(case[0]).noise != "general"
    expected = max(order, 1) if gains else order
    measured = measured_order(case, method, order, STEPS[expected])
    assert measured == pytest.approx(expected, abs=TOLERANCE)


def riccati_fields(seed, scale):
    return Field(*random_matrices(seed, 4, 2, scale))


@lru_cache(1)
def riccati_case(name):
    equation = RICCATI
    if name == "multiplicative":
        drift = Field(A=-np.eye(2), B=D1, D=D0)
        diffusions = [riccati_fields(1, 0.15), riccati_fields(2, 0.15)]
        equation = rs.RiccatiSDE(drift, diffusions, calculus="stratonovich")
    times, W = wiener_path(1, PATHS, INTERVALS, 2)
    reference = riccati_flow([equation.drift, *equation.diffusions], np.eye(2), times, W)
    return equation, np.eye(2), rs.ObservedPath(times, W), reference


@pytest.mark.parametrize(("method", "order"), SCHEMES)
def test_riccati_with_additive_noise(method, order):
    expected = max(order, 1)  # Euler's method has order 1 when the noise is additive.
    measured = measured_order(riccati_case("paper"), method, order, STEPS[expected])
    assert measured == pytest.approx(expected, abs=TOLERANCE)


@pytest.mark.parametrize(("method", "order"), SCHEMES)
def test_riccati_with_every_term_in_the_noise(method, order):
    measured = measured_order(riccati_case("multiplicative"), method, order, STEPS[order])
    assert measured == pytest.approx(order, abs=TOLERANCE)


@pytest.mark.parametrize("areas", ["exact H", "conditional"])
def test_drawn_noise_converges_to_the_flow_along_its_own_path(areas):
    name, steps = (
        ("commuting", [8, 32, 128]) if areas == "exact H" else ("random, 2 noises", [4, 8, 16])
    )
    equation, initial, *_ = linear_case(name)
    fine = rs.solve(equation, initial, (0, 1), steps=2 * INTERVALS, paths=96, seed=5, order=0.5)
    reference = linear_flow(LINEAR_CASES[name], initial, fine.time.values, fine.W.values)
    noises = (rs.Brownian(2, (0, 1), n, paths=96, seed=5, areas="conditional") for n in steps)
    errors = [relative_error(end_state(equation, initial, noise=W), reference) for W in noises]
    assert slope(steps, errors) == pytest.approx(1.5, abs=TOLERANCE)


def test_sampled_areas_keep_the_order_on_all_coarser_grids():
    equation, initial, *_ = linear_case("random, 3 noises")
    noise = rs.Brownian(3, (0, 1), 1024, paths=128, seed=2)
    case = equation, initial, noise, end_state(equation, initial, noise=noise)
    assert measured_order(case, "auto", None, [16, 128]) == pytest.approx(1.5, abs=TOLERANCE)


@pytest.mark.parametrize("order", [0.5, 1, 1.5])
def test_an_ito_equation_without_a_lift_converges_to_its_exact_solution(order):
    # dP = (C P + P C') dW (Ito) has P = exp(W L - L^2 t / 2) P(0), for the operator L.
    C, start = np.array([[0.3, 0.5], [-0.2, 0.1]]), np.array([[2.0, 0.5], [0.5, 1.0]])
    equation = rs.RiccatiSDE(None, [Field(B=C, C=C.T)], calculus="ito")
    L = np.kron(C, np.eye(2)) + np.kron(np.eye(2), C)
    errors, steps = [], [16, 32, 64, 128]
    for n in steps:
        result = rs.solve(equation, start, (0, 1), steps=n, paths=1000, seed=1, order=order)
        exact = expm(result.W.values[:, -1, :, None] * L - L @ L / 2) @ start.ravel()
        errors.append(relative_error(result.u.values[:, -1].reshape(-1, 4), exact))
    assert result.method == "runge-kutta"
    assert "both sides" in result.reason
    assert slope(steps, errors) == pytest.approx(order, abs=TOLERANCE)


@pytest.mark.parametrize("order", [1, 1.5])
def test_the_fallback_keeps_its_order_with_noises_that_do_not_commute(order):
    factors = random_matrices(3, 2, 2, 0.3)
    equation = rs.RiccatiSDE(Field(B=D1), [Field(B=C, C=C.T) for C in factors], calculus="ito")
    operators = [np.kron(C, np.eye(2)) + np.kron(np.eye(2), C) for C in factors]
    drift = np.kron(D1, np.eye(2)) - sum(L @ L for L in operators) / 2
    times, W = wiener_path(2, PATHS, INTERVALS, 2)
    reference = linear_flow([drift, *operators], np.eye(2).ravel(), times, W)
    case = equation, np.eye(2), rs.ObservedPath(times, W), reference.reshape(-1, 2, 2)
    assert measured_order(case, "auto", order, STEPS[order]) == pytest.approx(order, abs=TOLERANCE)


def neumann_by_hand(a, J1, J2, J3, H, h, misprinted):
    products = "pij,iab,jbc->pac" if misprinted else "pji,iab,jbc->pac"
    noises = np.array(a[1:])
    first = np.eye(len(a[0])) + h * a[0] + np.einsum("pi,iab->pab", J1, noises)
    return first + np.einsum(products, J2, noises, noises)


def magnus_by_hand(a, J1, J2, J3, H, h, misprinted):
    def bracket(x, y):
        return x @ y - y @ x

    def weight(i, j, k):
        if misprinted and len({i, j, k}) == 3:
            cube = J1[:, i] * J1[:, j] * J1[:, k]
            return (
                J3[:, i, j, k]
                + (J1[:, j] * J2[:, k, i] + J1[:, k] * J2[:, i, j]) / 2
                - cube * 2 / 3
            )
        mixed = J1[:, i] * J2[:, j, k] + J2[:, i, j] * J1[:, k]
        return J3[:, i, j, k] - mixed / 2 + J1[:, i] * J1[:, j] * J1[:, k] / 3

    drift, b, one = a[0], a[1:], np.ones(len(J1))
    terms = [(h * one, drift)]
    for i in range(3):
        terms += [(J1[:, i], b[i]), (h * H[:, i], bracket(drift, b[i]))]
        terms += [(h**2 / 12 * one, bracket(b[i], bracket(b[i], drift)))]
        terms += [((J2[:, j, i] - J2[:, i, j]) / 2, bracket(b[i], b[j])) for j in range(i)]
        terms += [(weight(i, i, j), bracket(b[i], bracket(b[i], b[j]))) for j in range(3)]
    terms += [(weight(i, j, 2), bracket(b[i], bracket(b[j], b[2]))) for i, j in ((0, 1), (1, 0))]
    return expm(sum(w[:, None, None] * matrix for w, matrix in terms))


@pytest.mark.parametrize("misprinted", [False, True])
@pytest.mark.parametrize(("step", "order"), [(neumann_by_hand, 1), (magnus_by_hand, 1.5)])
def test_the_printed_formulas_lose_half_an_order(step, order, misprinted):
    _, initial, noise, reference = linear_case("random, 3 noises")
    errors, steps = [], [16, 128]
    for n in steps:
        y, group = initial[:, None], INTERVALS // n
        for first in range(0, INTERVALS, group):
            W = noise.W[:48, first : first + group + 1]
            H = np.trapezoid(W - (W[:, :1] + W[:, -1:]) / 2, axis=1) / group
            y = step(LINEAR_CASES["random, 3 noises"], *signature(W), H, 1 / n, misprinted) @ y
        errors.append(typical_error(y[..., 0], reference[:48]))
    assert (abs(slope(steps, errors) - order) < TOLERANCE) != misprinted
    assert slope(steps, errors) > order - 0.5 - TOLERANCE
