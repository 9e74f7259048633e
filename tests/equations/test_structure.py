import numpy as np
import pytest
from problems import A0, C0, D0, D1, D2, LINEAR, PRICE, RICCATI, TANGENT, Y0, Field, end_state
from references import relative_error

import riccati_sde as rs


@pytest.mark.parametrize(
    ("equation", "noise", "method", "order", "words"),
    [
        (TANGENT, "none", "magnus", 4, "no noise"),
        (rs.LinearSDE(D0, [0 * D1]), "none", "magnus", 4, "no noise"),
        (RICCATI, "additive", "magnus-sharp", 1.5, "additive"),
        (
            rs.LinearSDE(D0, diffusion_offsets=[Y0, -Y0]),
            "additive",
            "magnus-sharp",
            1.5,
            "additive",
        ),
        (PRICE, "commuting", "magnus-sharp", 1.5, "commute"),
        (LINEAR, "general", "magnus-sharp", 1.5, "Diffusions 0 and 1 do not commute"),
        (rs.RiccatiSDE(None, Field(A=1), calculus="ito"), "commuting", "runge-kutta", 1.5, "cubic"),
    ],
)
def test_analysis(equation, noise, method, order, words):
    analysis = rs.analyze(equation)
    assert (analysis.noise, analysis.method, analysis.order) == (noise, method, order)
    assert words in analysis.reason


@pytest.mark.parametrize("units", [1e-12, 1, 1e12])
@pytest.mark.parametrize("size", [1e-14, 1, 1e9])
def test_commutation_does_not_depend_on_units_or_size(units, size):
    def noise(other):
        S = np.array([1, units])
        diffusions = [S[:, None] * a / S for a in (D1, size * other)]
        return rs.analyze(rs.LinearSDE(None, diffusions, calculus="ito")).noise

    assert noise(D2) == "general"
    assert noise(D1 @ D1 + 0.3 * D1) == "commuting"


def test_commutation_is_checked_across_the_span():
    equation = rs.LinearSDE(None, [D1, lambda t: D1 + max(t - 2, 0) * D2], calculus="ito")
    assert rs.analyze(equation, (0, 2)).noise == "commuting"
    assert rs.analyze(equation, (0, 3)).noise == "general"


def test_a_brief_loss_of_commutation_still_gets_its_areas():
    def brief(t):
        return D1 + 3 * (0.5 < t < 0.5 + 1 / 512) * D2

    equation = rs.LinearSDE(None, [D1, brief], calculus="stratonovich")
    options = {"noise": rs.Brownian(2, (0, 1), 512, paths=1, seed=1)}
    in_parts = Y0
    for span in ((0, 0.5), (0.5, 0.5 + 1 / 512), (0.5 + 1 / 512, 1)):
        in_parts = end_state(equation, in_parts, span, **options)[0]
    np.testing.assert_allclose(end_state(equation, Y0, **options)[0], in_parts, rtol=1e-12)


def test_lift_of_a_rectangular_field():
    rng = np.random.default_rng(0)
    A, B, C, D = (rng.standard_normal(shape) for shape in [(2, 3), (3, 3), (2, 2), (3, 2)])
    equation, u = rs.RiccatiSDE(Field(A, B, C, D)), rng.standard_normal((3, 2))
    np.testing.assert_array_equal(equation.lift().drift, np.block([[B, D], [-A, -C]]))
    change = (end_state(equation, u, (0, 1e-7), steps=1)[0] - u) / 1e-7
    np.testing.assert_allclose(change, u @ A @ u + B @ u + u @ C + D, rtol=1e-4)


@pytest.mark.parametrize(
    "diffusions",
    [
        [Field(B=D1, D=D2)],
        [Field(C=D1, D=D2), Field(B=D2)],
        [Field(B=0.3 * np.eye(2), C=D1, D=D0)],
        [Field(B=D1, C=0.3 * np.eye(2), D=D0)],
        [Field(B=D1, C=D2), Field(B=D1, C=-D2)],  # The two-sided terms cancel.
    ],
)
def test_the_lift_of_an_ito_equation_agrees_with_stepping_it_directly(diffusions):
    equation = rs.RiccatiSDE(Field(A=0.1 * A0, C=C0), diffusions, calculus="ito")
    options = {"t_span": (0, 0.2), "steps": 256, "paths": 8, "seed": 1}
    lifted = end_state(equation, np.eye(2), method="magnus", **options)
    direct = end_state(equation, np.eye(2), method="runge-kutta", **options)
    assert relative_error(lifted, direct) < 2e-3


def test_an_ito_equation_that_does_not_lift_refuses_the_series_methods():
    equation = rs.RiccatiSDE(None, [Field(B=D1, C=D1.T)], calculus="ito")
    with pytest.raises(ValueError, match=r"no linear lift.*runge-kutta"):
        equation.lift()
    with pytest.raises(ValueError, match=r"no linear lift.*runge-kutta"):
        rs.solve(equation, np.eye(2), (0, 1), steps=4, method="magnus")


def test_calculus_may_be_left_out_only_where_it_makes_no_difference():
    assert rs.LinearSDE(D0, [[[0, 1], [0, 0]]]).calculus is None
    with pytest.raises(ValueError, match="calculus must be given"):
        rs.LinearSDE(D0, [D1])
    with pytest.raises(ValueError, match="calculus must be given"):
        rs.RiccatiSDE(None, [Field(A=1)])
    with pytest.raises(ValueError, match="calculus must be given"):
        rs.solve(rs.LinearSDE(0, [lambda t: max(t - 0.9, 0)]), 1, (0, 1), steps=10)


@pytest.mark.parametrize(("method", "order"), [("magnus-sharp", 0.5), ("neumann", 2), ("auto", 4)])
def test_an_order_that_the_method_does_not_reach_is_refused(method, order):
    with pytest.raises(ValueError, match="order must be one of"):
        rs.solve(LINEAR, Y0, (0, 1), steps=8, method=method, order=order)


def test_auto_takes_neumann_only_where_it_is_the_magnus_step():
    layer = np.arange(6) // 2
    a = np.random.default_rng(3).normal(0, 0.5, (3, 6, 6)) * (layer[:, None] < layer)
    nilpotent = rs.LinearSDE(a[0], a[1:], calculus="ito")
    options = {"steps": 3, "paths": 20, "seed": 1}
    chosen = rs.solve(nilpotent, np.eye(6), (0, 1), **options)
    assert chosen.method == "neumann" and "product of three" in chosen.reason
    magnus = rs.solve(nilpotent, np.eye(6), (0, 1), method="magnus", **options)
    np.testing.assert_allclose(chosen.y, magnus.y, atol=1e-14)
    assert rs.solve(nilpotent, np.eye(6), (0, 1), order=1, **options).method == "magnus-sharp"
    a[0, 0, 1] = 1e-9
    assert rs.analyze(rs.LinearSDE(a[0], a[1:], calculus="ito")).method == "magnus-sharp"
