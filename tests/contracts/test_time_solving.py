"""The hard functions of time, in every call that solves or studies an equation."""

import warnings

import numpy as np
import pytest
from contracts.enrolment import TIME
from contracts.hard_functions import each_hard_function, right_or_warned
from numpy.testing import assert_allclose

import riccati_sde as rs

TIME.excuse("It holds no function of time.", rs.Brownian, rs.ObservedPath, rs.Regimes)
TIME.excuse(
    "It takes results or numbers.",
    *(getattr(rs.plot, name) for name in rs.plot.__all__),
    *(
        getattr(rs.studies, name)
        for name in set(rs.studies.__all__) - {"compare", "lyapunov_exponents"}
    ),
)


def growth(hard, volatility=0.3):
    """Return dy = f y ds + volatility y o dW, whose logarithm is the integral of f plus noise."""
    noise = volatility / hard.length**0.5
    return rs.LinearSDE(hard.given(0, 1 / hard.length), [noise], calculus="stratonovich")


def grown(hard, run, volatility=0.3):
    return np.exp(hard.integral() + volatility / hard.length**0.5 * run.W[:, -1, 0].values)


@TIME.enrols(rs.solve, rs.RiccatiSDE, rs.RiccatiField, rs.Curve)
@each_hard_function()
def test_a_riccati_equation_without_noise_either_way(hard):
    pull = 1 / hard.length
    equation = rs.RiccatiSDE(rs.RiccatiField(A=-pull, D=hard.given(0, pull)))
    middle = hard.flow(lambda s, f, u: f - u**2, 0.5, 0, 0.62)
    end = hard.flow(lambda s, f, u: f - u**2, middle, 0.62, 1)
    run = rs.solve(equation, 0.5, hard.span, tol=1e-8, save=hard.time([0.62, 1]))
    assert_allclose(run.u[0], [*middle, *end], 3e-8)
    back = rs.solve(equation, end.item(), hard.span[::-1], tol=1e-7, save="end")
    assert_allclose(back.u, 0.5, 1e-6)


@TIME.enrols(rs.RiccatiSDE.lift)
@each_hard_function()
def test_the_lift_keeps_the_function(hard):
    lifted = rs.RiccatiSDE(rs.RiccatiField(D=hard.given(0, 1 / hard.length))).lift()
    U, V = rs.solve(lifted, [1, 1], hard.span, tol=1e-8, save="end").y[0, 0]
    assert_allclose(U / V, 1 + hard.integral(), 3e-8)


@TIME.enrols(rs.LinearSDE)
@each_hard_function()
def test_paths_meet_tol(hard):
    run = rs.solve(growth(hard), 1, hard.span, tol=1e-5, paths=16, seed=1, save="end")
    assert_allclose(run.y[:, -1], grown(hard, run), 3e-5)


@each_hard_function()
@pytest.mark.parametrize("method", ["magnus", "runge-kutta"])
def test_given_steps_are_right_or_warn(hard, method):
    def ratio():
        options = {"steps": 40, "paths": 16, "seed": 1, "save": "end", "method": method}
        run = rs.solve(growth(hard, 0.01), 1, hard.span, **options)
        return run.y[:, -1] / grown(hard, run, 0.01)

    right_or_warned(ratio, 1, 3e-3)


@TIME.enrols(rs.SDE)
@each_hard_function()
def test_any_fields_meet_tol(hard):
    forcing, noise = hard.given(0, 1 / hard.length), 0.3 / hard.length**0.5
    equation = rs.SDE(forcing if hard.table else lambda t, y: forcing(t), [noise])
    run = rs.solve(equation, 1, hard.span, tol=1e-3, paths=16, seed=1, save="end")
    assert_allclose(run.y[:, -1], 1 + hard.integral() + noise * run.W[:, -1, 0], 3e-3)


@each_hard_function()
def test_any_fields_without_noise_meet_tol(hard):
    forcing = hard.given(0, 1 / hard.length)
    equation = rs.SDE(forcing if hard.table else lambda t, y: forcing(t))
    run = rs.solve(equation, 1, hard.span, tol=1e-6, save="end")
    assert_allclose(run.y[:, -1], 1 + hard.integral(), 3e-6)


@each_hard_function()
def test_implicit_steps_and_a_diagonal_noise_are_right_or_warn(hard):
    forcing, noise = hard.given(0, 1 / hard.length), 0.3 / hard.length**0.5
    equation = rs.SDE(forcing if hard.table else lambda t, y: forcing(t), diagonal=noise)

    def without_noise():
        run = rs.solve(equation, [1, 1], hard.span, steps=100, method="implicit", seed=1)
        return run.y.values[0, -1] - noise * run.W.values[0, -1]

    right_or_warned(without_noise, 1 + hard.integral(), 1e-2)


@TIME.enrols(rs.analyze)
@each_hard_function()
def test_a_noise_is_found_however_brief(hard):
    size = hard.given(0, 0.01)
    assert rs.analyze(rs.LinearSDE(0, [size], calculus="ito"), hard.span).noise == "commuting"
    equation = rs.SDE(0, [size if hard.table else lambda t, y: size(t)])
    assert rs.analyze(equation, hard.span, initial=1).noise == "additive"


@TIME.enrols(rs.studies.lyapunov_exponents)
@each_hard_function()
def test_lyapunov_exponents_are_right_or_warn(hard):
    def exponent():
        found = rs.studies.lyapunov_exponents(
            growth(hard, 0), hard.span, steps=160, paths=1, seed=1
        )
        return found.exponents * hard.length

    right_or_warned(exponent, hard.integral(), 1e-2)


@TIME.enrols(rs.compare)
@each_hard_function()
def test_compare_measures_the_true_error_or_warns(hard):
    equation, options = growth(hard), {"paths": 32, "seed": 1}

    with warnings.catch_warnings(action="ignore"):
        run = rs.solve(equation, 1, hard.span, steps=10, method="magnus", save="end", **options)
    true = np.sqrt(np.mean((run.y[:, -1].values - grown(hard, run)) ** 2))

    def measured():
        found = rs.compare(equation, 1, hard.span, methods=["magnus"], steps=[5, 10], **options)
        return found.error.sel(steps=10).item() + 1e-3

    right_or_warned(measured, true + 1e-3, 0.3)
