"""Magnus-deep against flows that share no code with it, and against magnus-sharp on finer grids."""

import math

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from problems import (
    A0,
    C0,
    D0,
    D1,
    D2,
    LINEAR,
    PRICE,
    RICCATI,
    TANGENT,
    Field,
    commuting_matrices,
    end_state,
    quietly,
    random_matrices,
)  # fmt: skip
from references import linear_flow, norms, riccati_flow, slope, typical_error
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import riccati_sde as rs
from riccati_sde.equations import System
from riccati_sde.schemes import sample_step
from riccati_sde.schemes._deep import magnus_deep

DEEP = {"method": "magnus-deep"}
COMMUTING = [*random_matrices(9, 1, 3), *commuting_matrices(10, 2, 3)]


def linear(matrices):
    return rs.LinearSDE(matrices[0], matrices[1:], calculus="stratonovich")


def lift(D, A=0 * D0, C=0 * D0):
    return np.block([[0 * D, D], [-A, -C]])


def changing(a, seed):
    b, c = random_matrices(seed, 2, len(a))
    return lambda t: a + np.sin(3 * t) * b + np.cos(4 * t) * c


def changing_lift(seed):
    D = changing(D1, seed)
    return lambda t: lift(D(t))


PAPER = [lift(D0, A0, C0), lift(D1), lift(D2)]
VARYING = [
    changing(COMMUTING[0], 1),
    lambda t: np.cos(2 * t) * COMMUTING[1] + t * COMMUTING[2],
    lambda t: (1 + t) * COMMUTING[2],
]
PAPER_VARYING = [changing(PAPER[0], 1), changing_lift(2), changing_lift(3)]
# The power of the path's size in the first term that is left out, and how lopsided the bridges
# are. The area between two bridges is only approximated, and symmetric ones have none.
RESIDUALS = {
    "commuting": (COMMUTING, 6, 1),
    "three noises": ([COMMUTING[0], *commuting_matrices(2, 3, 3)], 6, 1),
    "varying": (VARYING, 6, 1),
    "one varying noise": ([changing(D0, 1), changing(D2, 2)], 6, 1),
    "paper": (PAPER, 7, 0),
    "paper, one noise": (PAPER[:2], 7, 1),
    "paper, varying": (PAPER_VARYING, 7, 0),
    "paper, one varying noise": (PAPER_VARYING[:2], 7, 1),
}
X = np.polynomial.Polynomial([-0.5, 1])
BETAS = X**0, -X, (X**2 - 1 / 12) / 2


def residual(matrices, h, increments, bridges):
    """The error of the declared exponent along the smooth path W s + b(s), with exact moments."""
    size = len(matrices[0](0) if callable(matrices[0]) else matrices[0])

    def velocity(s, y):
        weights = [h, *(W + b.deriv()(s) for W, b in zip(increments, bridges, strict=True))]
        now = (a(h * s) if callable(a) else a for a in matrices)
        return sum(w * a for w, a in zip(weights, now, strict=True)) @ y

    def value(kind, *indices):
        if kind == "W":
            return increments[indices[0]]
        n, *noises = (0, *indices) if kind == "H" else indices
        return math.prod([bridges[i] for i in noises], start=BETAS[n]).integ()(1)

    grid = rs.Brownian(len(bridges), (0, h), 1, paths=1, seed=0)._grid((0, h), 1)
    step, M = sample_step(System(linear(matrices), (size, 1), (0, 1)), grid, 0, 1, 3), 0
    for *weight, matrix in magnus_deep(step, 1.5):
        for names, factor in [] if matrix is None else weight[0] if len(weight) == 1 else [weight]:
            M = M + factor * math.prod(value(*name) for name in names) * matrix.reshape(size, size)
    exact = solve_ivp(velocity, (0, 1), np.ones(size), "DOP853", max_step=1 / 32).y[:, -1]
    return np.linalg.norm(expm(M) @ np.ones(size) - exact)


@pytest.mark.parametrize("name", RESIDUALS)
def test_one_step_along_a_shrinking_path_leaves_the_right_power(name):
    matrices, power, lopsided = RESIDUALS[name]
    increments, *shapes = np.random.default_rng(0).standard_normal((4, len(matrices) - 1))
    bridges = [
        (1 - 4 * X**2) * (a + 3 * lopsided * b * X + 8 * c * X**2)
        for a, b, c in zip(*shapes, strict=True)
    ]
    sizes = np.array([0.06, 0.03])
    residuals = [residual(matrices, e**2, e * increments, [e * b for b in bridges]) for e in sizes]
    assert slope(1 / sizes, residuals) > power - 0.4


@pytest.mark.parametrize("matrices", [COMMUTING, VARYING], ids=["constant", "varying"])
def test_order_three_halves_on_the_seeds_own_path(matrices):
    options, steps = {"paths": 256, "seed": 5}, [64, 256]
    fine = rs.solve(
        linear(matrices), np.ones(3), (0, 1), steps=1 << 15, order=0.5, paths=16, seed=5
    )
    polygon = linear_flow(matrices, np.ones(3), fine.time.values, fine.W.values)

    def end(**more):
        return end_state(linear(matrices), np.ones(3), **options, **more)

    exact = end(steps=1 << 14)
    assert typical_error(exact[:16], polygon) < 2e-5  # which is the polygon's own error
    errors = [typical_error(end(steps=n, **DEEP), exact) for n in steps]
    assert slope(steps, errors) == pytest.approx(1.5, abs=0.2)
    assert errors[0] < 1.5 * typical_error(end(steps=8 * steps[0]), exact)


def test_the_papers_example_needs_an_eighth_of_the_steps():
    options = {"paths": 64, "seed": 2}
    fine = quietly(rs.solve, RICCATI, np.eye(2), (0, 1), steps=7 << 13, order=0.5, **options)
    fields = [RICCATI.drift, *RICCATI.diffusions]
    exact = riccati_flow(fields, np.eye(2), fine.time.values, fine.W.values)
    deep, sharp = (
        typical_error(end_state(RICCATI, np.eye(2), **options, **more), exact)
        for more in ({"steps": 14, **DEEP}, {"steps": 112})
    )
    assert deep < min(1.2 * sharp, 1.4e-4)


def test_rough_normal_numbers_put_no_floor_under_the_error():
    options, steps = {"paths": 32, "seed": 1}, [64, 512, 4096]
    exact = end_state(linear(COMMUTING), np.ones(3), steps=1 << 18, **options)
    ends = (end_state(linear(COMMUTING), np.ones(3), steps=n, **options, **DEEP) for n in steps)
    errors = [typical_error(end, exact) for end in ends]
    assert slope(steps, errors) == pytest.approx(1.5, abs=0.1)


@pytest.mark.parametrize("steps", [1, 5, 12, [0, 0.125, 0.3, 0.75, 1]])
def test_the_wiener_path_is_that_of_every_other_method(steps):
    deep, sharp = (
        quietly(rs.solve, RICCATI, np.eye(2), (0, 1), steps=steps, paths=20, seed=3, method=method)
        for method in ("magnus-deep", "magnus-sharp")
    )
    assert_array_equal(deep.W, sharp.W)
    assert (deep.method, deep.order) == ("magnus-deep", 1.5)


@pytest.mark.parametrize(
    ("span", "steps"),
    [((0, 1), 12), ((0, 1), 8), ((1 / 96, 65 / 96), 8), ((0, 1), np.linspace(0, 1, 13) ** 1.3)],
    ids=["nodes", "three nodes a step", "shifted", "uneven"],
)
def test_every_grid_of_a_brownian_object_is_as_good_as_eight_times_the_steps(span, steps):
    options = {"noise": rs.Brownian(2, (0, 1), 96, paths=48, seed=4), "t_span": span}
    times = np.linspace(*span, steps + 1) if np.ndim(steps) == 0 else steps

    def refined(parts):
        finer = np.interp(
            np.arange(parts * len(times) - parts + 1) / parts, range(len(times)), times
        )
        return end_state(linear(COMMUTING), np.ones(3), steps=finer, **options)

    deep, exact = (
        end_state(linear(COMMUTING), np.ones(3), steps=steps, **options, **DEEP),
        refined(64),
    )
    assert typical_error(deep, exact) < 1.5 * typical_error(refined(8), exact)


def test_unevenly_observed_paths_give_the_mean_over_what_lies_between():
    fine = rs.solve(linear(COMMUTING), np.ones(3), (0, 1), steps=4096, paths=64, seed=1)
    seen = fine.isel(time=np.unique(np.linspace(0, 64, 257) ** 2).round().astype(int)[4:-3])
    seen = seen.drop_duplicates("time")
    noise = rs.ObservedPath(seen.time.values, seen.W.values)
    options = {"noise": noise, "t_span": noise.times[[0, -1]]}
    every = end_state(linear(COMMUTING), np.ones(3), **options)
    deep, sharp = (
        typical_error(
            end_state(linear(COMMUTING), np.ones(3), steps=steps, **options, **more), every
        )
        for steps in [np.append(noise.times[:-1:24], noise.times[-1])]
        for more in (DEEP, {})
    )
    assert deep < sharp / 20


def test_poles_are_those_of_a_fine_grid():
    options = {"paths": 6000, "seed": 1, "save": "end"}
    deep, fine = (
        quietly(rs.solve, RICCATI, np.eye(2), (0, 1.5), **options, **more)
        for more in ({"steps": 24, **DEEP}, {"steps": 768})
    )
    assert fine.poles.sum() > 50
    assert_array_equal(deep.poles, fine.poles)
    assert np.nanmedian(abs(deep.first_pole - fine.first_pole)) < 0.1 * 1.5 / 24


def test_double_poles_are_counted_with_noise():
    equation = rs.RiccatiSDE(TANGENT.drift, [Field(D=0.01 * np.eye(2))])
    result = quietly(rs.solve, equation, 0 * D0, (0, 7), steps=8, paths=20, seed=1, **DEEP)
    assert_array_equal(result.poles, 4)
    assert_allclose(result.first_pole, np.pi / 2, atol=0.05)


@settings(max_examples=12)
@given(n=st.sampled_from([1, 2, 3, 5, 14]), seed=st.integers(0, 99), complex_=st.booleans())
def test_riccati_solutions_stay_hermitian_and_equal_a_finer_run(n, seed, complex_):
    A, G, X, Y = random_matrices(seed, 4, n, n**-0.5)
    X = 0.3 * (X + 1j * Y if complex_ else X)
    noises = [Field(B=C, C=C.conj().T) for C in (X, X @ X)]
    drift = Field(A=-G @ G.T, B=A, C=A.T, D=np.eye(n))
    equation, options = (
        rs.RiccatiSDE(drift, noises, calculus="stratonovich"),
        {"seed": 1, "paths": 5},
    )
    u = end_state(equation, np.eye(n), steps=8, **options, **DEEP)
    assert_allclose(u, u.conj().swapaxes(1, 2), atol=1e-12)
    fine = end_state(equation, np.eye(n), steps=256, **options)
    assert (norms(u - fine) < 3e-3 * norms(fine)).all()


def test_sparse_coefficients_give_what_dense_ones_do():
    drift = sparse.diags_array([1.0, -2.0, 0.5], offsets=[-1, 0, 1], shape=(40, 40))
    matrices = [drift, *(sparse.diags_array(f(np.arange(40)) / 2) for f in (np.sin, np.cos))]
    ends = [
        end_state(linear(given), np.ones(40), steps=6, paths=3, seed=1, **DEEP)
        for given in (matrices, [a.toarray() for a in matrices])
    ]
    assert_allclose(*ends, rtol=1e-11)


def test_a_path_depends_on_its_seed_and_number_alone():
    def solve(**more):
        return quietly(rs.solve, RICCATI, np.eye(2), (0, 1), steps=21, seed=1, **DEEP, **more)

    whole = solve(paths=3000, threads=2)
    xr.testing.assert_equal(solve(paths=7, threads=1), whole.isel(path=slice(7)))
    pytest.importorskip("dask")
    xr.testing.assert_equal(solve(paths=50, chunks=21).compute(), whole.isel(path=slice(50)))


def test_the_units_of_time_do_not_matter():
    ends = [
        end_state(
            linear([COMMUTING[0] / unit, *(a / np.sqrt(unit) for a in COMMUTING[1:])]),
            np.ones(3), (0, unit), steps=8, paths=9, seed=1, **DEEP,
        )
        for unit in (1, 1e-60, 1e60)
    ]  # fmt: skip
    assert_allclose(ends[1:], [ends[0]] * 2, rtol=1e-8)


def test_compare_ranks_it_and_shares_its_paths_between_any_counts():
    methods = ["magnus-sharp", "magnus-deep"]
    study = rs.compare(
        linear(COMMUTING), np.ones(3), (0, 1), methods=methods, steps=[12, 16], paths=200, seed=1
    )
    assert (study.error[1] < study.error[0] / 10).all()


def test_what_needs_no_brackets_is_exact():
    result = rs.solve(PRICE, 100, (0, 1), steps=1, paths=9, seed=1, **DEEP)
    assert_allclose(result.y[:, 1], 100 * np.exp(0.01 + 0.2 * result.W[:, 1, 0]), rtol=1e-14)


def test_noises_that_do_not_commute_are_refused():
    with pytest.raises(ValueError, match=r"needs diffusions that commute.*0 and 1.*magnus-sharp"):
        rs.solve(LINEAR, [1, 1], (0, 1), steps=4, **DEEP)


def test_long_steps_give_a_warning():
    with pytest.warns(rs.SolverWarning, match="steps are long"):
        rs.solve(rs.LinearSDE(-50, diffusion_offsets=[1]), 1, (0, 1), steps=4, seed=1, **DEEP)


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
@pytest.mark.parametrize("matrices", [COMMUTING, VARYING], ids=["constant", "varying"])
def test_with_tol_auto_takes_it_and_meets_tol(matrices, tol):
    options = {"paths": 300, "seed": 8, "save": "end"}
    deep, sharp = (
        rs.solve(linear(matrices), np.ones(3), (0, 1), tol=tol, method=method, **options)
        for method in ("auto", "magnus-sharp")
    )
    assert deep.method == "magnus-deep"
    assert deep.steps < sharp.steps / 3
    fine = rs.solve(linear(matrices), np.ones(3), (0, 1), steps=32 * deep.steps, **options).y
    assert (((deep.y - fine) ** 2).mean("path") < tol**2 * (fine**2).mean("path")).all()


NOISY_POLES = rs.RiccatiSDE(Field(B=-1, D=1), [Field(A=0.1)], calculus="stratonovich")


@pytest.mark.parametrize(
    ("equation", "options"),
    [
        (linear(COMMUTING), {"steps": 64}),
        (linear(COMMUTING), {"tol": 0.3}),
        (linear(COMMUTING), {"tol": 1e-3, "save": np.linspace(0, 1, 101)}),
        (linear(COMMUTING), {"tol": 1e-3, "noise": rs.Brownian(2, (0, 1), 1000, paths=1, seed=1)}),
        (linear([COMMUTING[0], np.eye(3)]), {"tol": 1e-6}),
        (linear([VARYING[0], *(1e-7 * a for a in COMMUTING[1:])]), {"tol": 1e-6}),
        (NOISY_POLES, {"tol": 1e-4}),
    ],
    ids=["steps", "loose", "many times", "odd noise", "exact", "ruled by time", "noisy poles"],
)
def test_auto_leaves_it_where_it_would_not_gain(equation, options):
    start = 0.5 if equation is NOISY_POLES else np.ones(3)
    assert quietly(rs.solve, equation, start, (0, 1), **options).method == "magnus-sharp"
