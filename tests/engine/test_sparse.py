import tracemalloc

import numpy as np
import pytest
from problems import SCHEMES, commuting_matrices, end_state
from references import relative_error
from scipy import fft, sparse
from scipy.linalg import expm

import riccati_sde as rs
from riccati_sde._engine import RunOptions, as_problem


def laplacian(size):
    return sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))


def grid(size):
    return np.arange(1, size + 1) / (size + 1)


@pytest.mark.parametrize(("method", "order"), SCHEMES)
@pytest.mark.parametrize("kind", ["offsets", "complex", "varying"])
def test_sparse_coefficients_give_what_dense_ones_do(kind, method, order):
    x = grid(70)
    a = [
        (1j if kind == "complex" else 1) * laplacian(70),
        sparse.diags_array(x),
        sparse.eye_array(70, k=1),
    ]
    offsets = {"drift_offset": 1e6 * x, "diffusion_offsets": [None, x]} if kind == "offsets" else {}
    ends = []
    for drift, first, second in (a, [matrix.toarray() for matrix in a]):
        first = (lambda t, b=first: (1 + t) * b) if kind == "varying" else first
        equation = rs.LinearSDE(drift, [first, second], calculus="ito", **offsets)
        options = {"steps": 4, "paths": 2, "seed": 1, "method": method, "order": order}
        ends.append(end_state(equation, np.sin(np.pi * x), (0, 0.2), **options))
    assert relative_error(*ends) < 1e-12


@pytest.mark.parametrize("start", ["smooth", "rough"])
def test_a_stiff_heat_equation_with_ten_thousand_unknowns_stays_sparse(start):
    size = 10_000
    initial = (
        grid(size) * (1 - grid(size))
        if start == "smooth"
        else np.random.default_rng(0).random(size)
    )
    noise = 0.5 * sparse.eye_array(size)
    equation = rs.LinearSDE(
        0.1 * (size + 1) ** 2 * laplacian(size), [noise], calculus="stratonovich"
    )
    tracemalloc.start()
    result = rs.solve(equation, initial, (0, 1), steps=3, paths=2, seed=1, save="end")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    rates = 0.4 * ((size + 1) * np.sin(np.pi * grid(size) / 2)) ** 2
    exact = fft.idst(np.exp(-rates) * fft.dst(initial, 1), 1) * np.exp(0.5 * result.W.values[:, 0])
    assert relative_error(result.y.values[:, 0], exact) < 1e-7
    assert peak < 1e8


def test_a_fast_oscillation_is_cut_into_pieces_that_converge():
    a = 40 * (sparse.eye_array(200, k=1) - sparse.eye_array(200, k=-1))
    start = np.random.default_rng(0).standard_normal((200, 2))
    exact = expm(a.toarray()) @ start
    np.testing.assert_allclose(end_state(rs.LinearSDE(a), start, steps=1)[0], exact, atol=1e-9)


def test_a_huge_sparse_system_is_refused_by_the_dense_method():
    with pytest.raises(ValueError, match="keep them sparse"):
        rs.solve(
            rs.LinearSDE(laplacian(5000)), np.ones(5000), (0, 1), steps=4, method="runge-kutta"
        )


def test_fifty_commuting_noises_are_exact_and_need_no_further_terms():
    drift, *diffusions = commuting_matrices(1, 51, 5, 0.2)
    equation = rs.LinearSDE(drift, diffusions, calculus="stratonovich")
    result = rs.solve(equation, np.eye(5), (0, 1), steps=3, paths=5, seed=1, save="end")
    exponent = drift + np.einsum("pi,iab->pab", result.W.values[:, 0], diffusions)
    assert relative_error(result.y.values[:, 0], expm(exponent)) < 1e-12
    steps = rs.Brownian(50, (0, 1), 3, paths=1, seed=1)._grid((0.0, 1.0), None)
    plan = as_problem(equation, np.eye(5), (0, 1), RunOptions()).stepper(steps).plan(0, 3)
    assert plan._polynomials.weights == 51


def test_only_the_pairs_that_do_not_commute_get_areas():
    def embedded(block, where):
        return np.kron(np.diag(np.eye(2)[where]), block)

    up, down = np.array([[0, 1.0], [0, 0]]), np.array([[0, 0], [1.0, 0]])
    equation = rs.LinearSDE(None, [embedded(up, 0), embedded(up, 1), embedded(down, 0)])
    steps = rs.Brownian(3, (0, 1), 3, paths=1, seed=1)._grid((0.0, 1.0), None)
    plan = as_problem(equation, np.eye(4), (0, 1), RunOptions()).stepper(steps).plan(0, 3)
    assert plan.request.pairs.tolist() == [[0, 2]]
    assert plan.request.triples[:, :3].tolist() == [[0, 0, 2], [0, 2, 2]]
