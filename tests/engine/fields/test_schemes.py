"""The schemes on nonlinear fields, against closed forms and the flow along a polygon."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import D0, D1, D2, LINEAR, RICCATI, Y0, end_state
from references import norms, slope, typical_error, wiener_path
from scipy.integrate import solve_ivp

import riccati_sde as rs


def pair(first, second):
    return np.stack(np.broadcast_arrays(first, second), axis=1)


def drift(t, y):
    return pair(np.sin(y[:, 1] + t), np.cos(y[:, 0]) - y[:, 1])


NOISES = {
    "additive": [lambda t, y: np.array([0.8, 0.3]) * (1 + t), lambda t, y: np.array([0, 0.7])],
    "commuting": [
        lambda t, y: pair(np.cos(y[:, 0] + t), 0),
        lambda t, y: pair(0, 0.8 * np.sin(y[:, 1])),
    ],
    "general": [
        lambda t, y: pair(0.8 * np.cos(y[:, 1]), 0.3 * np.sin(y[:, 0] + t)),
        lambda t, y: pair(0.2, 0.8 * np.sin(y[:, 0])),
    ],
}
ORDERS = {
    ("euler-maruyama", None): {"additive": 1, "commuting": 0.5, "general": 0.5},
    ("milstein", None): dict.fromkeys(NOISES, 1),
    ("runge-kutta", 1): dict.fromkeys(NOISES, 1),
    ("runge-kutta", None): dict.fromkeys(NOISES, 1.5),
    ("lie", 0.5): {"general": 0.5},
    ("lie", None): dict.fromkeys(NOISES, 1),
    ("implicit", 0.5): {"general": 0.5},
    ("implicit", None): {"commuting": 1, "general": 1},
}


@pytest.fixture(scope="module", params=NOISES)
def polygon(request):
    """Solve the ODE along a polygon by Runge-Kutta; it tends to Stratonovich's solution."""
    times, W = wiener_path(3, 100, 2**13, 2)
    y, h = np.tile(Y0, (len(W), 1)), times[1]
    for t, dW in zip(times[:-1], np.diff(W, axis=1).swapaxes(0, 1), strict=True):
        moves = [0.0]
        for share in (0, 0.5, 0.5, 1):
            s, x = t + share * h, y + share * moves[-1]
            noise = sum(dW[:, [i]] * b(s, x) for i, b in enumerate(NOISES[request.param]))
            moves.append(h * drift(s, x) + noise)
        y = y + (moves[1] + 2 * moves[2] + 2 * moves[3] + moves[4]) / 6
    return request.param, rs.ObservedPath(times, W), y


def test_each_scheme_has_the_order_that_it_reports(polygon):
    noise, path, reference = polygon
    equation, steps = rs.SDE(drift, NOISES[noise], calculus="stratonovich"), [8, 16, 32, 64]
    assert rs.analyze(equation, initial=Y0).noise == noise
    for (method, asked), orders in ORDERS.items():
        if noise not in orders:
            continue
        options = {"noise": path, "method": method, "order": asked}
        # Order 1/2 shows only on steps where the error of order 1 has faded.
        counts = [8 * n for n in steps] if orders[noise] == 0.5 else steps
        first = rs.solve(equation, Y0, (0, 1), steps=counts[0], **options)
        errors = [
            typical_error(end_state(equation, Y0, steps=n, **options), reference) for n in counts
        ]
        assert first.order == orders[noise], method
        assert slope(counts, errors) == pytest.approx(orders[noise], abs=0.2), (method, asked)


@pytest.mark.parametrize("method", ["euler-maruyama", "milstein", "runge-kutta", "lie"])
@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_both_calculi_reach_the_closed_form(method, calculus):
    """y = sinh(W + t) solves dy = sqrt(1 + y^2) (dt + o dW)."""
    root = lambda t, y: np.sqrt(1 + y**2)  # noqa: E731
    equation = rs.SDE(
        lambda t, y: root(t, y) + (calculus == "ito") * y / 2, root, calculus=calculus
    )
    study = rs.compare(
        equation, 0, (0, 1), methods=method, steps=[32, 64, 128, 256], paths=1000, seed=1,
        exact=lambda t, W: np.sinh(W[:, 0] + t), error="median",
    )  # fmt: skip
    if method == "lie":  # The fields commute with the drift too, so its step is exact.
        assert study.error.max() < 1e-4
    else:
        assert study.fitted_order.item() == pytest.approx(study.order.item(), abs=0.15)


def linear_fields(calculus):
    a, *b = ((lambda t, y, m=m: y @ m.T) for m in (D0, D1, D2))
    return rs.SDE(a, b, calculus=calculus), rs.LinearSDE(D0, [D1, D2], calculus=calculus)


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize(
    ("method", "order", "twin", "within"),
    [
        ("lie", 0.5, "magnus", 3e-4),
        ("lie", 1, "lie", 3e-4),
        ("euler-maruyama", 0.5, "neumann", 1e-8),
        ("milstein", 1, "neumann", 1e-8),
        ("milstein", 1, "milstein", 1e-8),
        ("runge-kutta", 1, "runge-kutta", 1e-8),
        ("runge-kutta", 1.5, "runge-kutta", 1e-8),
    ],
)
def test_linear_fields_take_the_steps_of_the_kernels(method, order, twin, within, calculus):
    fields, linear = linear_fields(calculus)
    options = {"steps": 32, "paths": 50, "seed": 4, "order": order}
    ours, theirs = (
        rs.solve(equation, Y0, (0, 1), method=name, **options)
        for equation, name in ((fields, method), (linear, twin))
    )
    assert (ours.W == theirs.W).all()
    assert (norms((ours.y - theirs.y).values) < within * norms(theirs.y.values)).all()


def test_textbook_schemes_step_a_riccati_equation_itself():
    """du = (1 - u^2) dt + (u^2 / 4 + t) dW has no lift in Ito's sense."""
    noise = rs.RiccatiField(A=0.25, D=lambda t: t)
    equation = rs.RiccatiSDE(rs.RiccatiField(A=-1, D=1), [noise], calculus="ito")
    for method, weight in (("euler-maruyama", 0), ("milstein", 1)):
        run, u = rs.solve(equation, 0.5, (0, 1), steps=64, paths=5, seed=2, method=method), 0.5
        for t, dW in zip(run.time.values, np.diff(run.W.values[..., 0]).T, strict=False):
            b = u**2 / 4 + t
            u = u + (1 - u**2) / 64 + b * dW + weight * b * u / 4 * (dW**2 - 1 / 64)
        np.testing.assert_allclose(run.u[:, -1], u, rtol=1e-12)


@pytest.mark.parametrize(("equation", "order"), [(RICCATI, 1), (LINEAR, 0.5)])
def test_euler_reports_the_order_that_the_noise_gives_it(equation, order):
    start = np.eye(2) if equation is RICCATI else Y0
    run = rs.solve(equation, start, (0, 0.1), steps=8, seed=1, method="euler-maruyama", order=0.5)
    assert run.order == order


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_lie_series_stays_on_the_sphere_and_milstein_does_not(calculus):
    turns = [lambda t, y, axis=axis: np.cross(y, axis) for axis in np.eye(3)]
    equation = rs.SDE(lambda t, y: -y * (calculus == "ito"), turns, calculus=calculus)
    options = {"steps": 16, "paths": 2000, "seed": 1}
    ends = {m: end_state(equation, [0, 0, 1], method=m, **options) for m in ("auto", "milstein")}
    assert abs(norms(ends["auto"]) - 1).max() < 1e-4 < 0.1 < abs(norms(ends["milstein"]) - 1).max()
    assert ends["auto"][:, 2].mean() == pytest.approx(np.exp(-1), abs=0.04)


def test_matrix_state_agrees_with_the_lift():
    field = RICCATI.drift
    equation = rs.SDE(lambda t, u: u @ field.A @ u + u @ field.C + field.D, [D1, D2])
    options = {"steps": 128, "paths": 100, "seed": 1}
    error = norms(
        end_state(equation, np.eye(2), **options) - end_state(RICCATI, np.eye(2), **options)
    )
    assert np.nanmedian(error) < 1e-3


@pytest.mark.parametrize("span", [(0, 3), (3, 0)])
def test_without_noise_it_meets_tol_either_way(span):
    run = rs.solve(rs.SDE(drift), Y0, span, tol=1e-7, save="end")
    truth = solve_ivp(lambda t, y: drift(t, y[None])[0], span, Y0, "DOP853", rtol=1e-12, atol=1e-12)
    assert run.time.item() == span[1]
    np.testing.assert_allclose(run.y[0, 0], truth.y[:, -1], rtol=2e-7)


LOGISTIC = rs.SDE(lambda t, y: y - y**2, lambda t, y: 0.5 * y, calculus="stratonovich")


@pytest.mark.parametrize("method", ["auto", "lie", "milstein"])
def test_tol_holds_at_any_times(method):
    """1 / y solves a linear equation on the same paths."""
    options = {"paths": 300, "seed": 5, "save": [0.01, 0.37, 2]}
    run = rs.solve(LOGISTIC, 0.2, (0, 2), tol=2e-3, method=method, **options)
    inverse = rs.LinearSDE(-1, [-0.5], drift_offset=1, calculus="stratonovich")
    truth = 1 / rs.solve(inverse, 5, (0, 2), tol=1e-5, **options).y
    assert np.sqrt(((run.y - truth) ** 2).mean("path") / (truth**2).mean("path")).max() < 2e-3


def test_tol_follows_a_decay_and_finds_a_pulse():
    decay = rs.solve(
        rs.SDE(lambda t, y: -20 * y, lambda t, y: y / 4, calculus="stratonovich"),
        1,
        (0, 1),
        tol=1e-3,
        paths=20,
        seed=1,
        save="end",
    )
    np.testing.assert_allclose(decay.y[:, 0], np.exp(-20 + decay.W[:, 0, 0] / 4), rtol=3e-3)
    pulse = rs.SDE(lambda t, y: np.exp(-50 * (t - 613.3) ** 2) / np.sqrt(np.pi / 50) + 0 * y)
    assert rs.solve(pulse, 0, (0, 1000), tol=1e-6, save="end").y.item() == pytest.approx(1, 1e-6)


@pytest.mark.slow
@given(
    st.lists(st.integers(-9, 9), min_size=2, max_size=2),
    st.integers(-6, 6),
    st.sampled_from(list(NOISES)),
)
def test_units_change_nothing(powers, time_power, noise):
    unit, T = 10.0 ** np.array(powers), 10.0**time_power
    a, *b = (
        (lambda t, y, f=f, p=p: f(t / T, y / unit) * unit / T**p)
        for f, p in zip([drift, *NOISES[noise]], (1, 0.5, 0.5), strict=True)
    )
    options = {"steps": 16, "paths": 8, "seed": 1}
    plain = rs.solve(rs.SDE(drift, NOISES[noise], calculus="ito"), Y0, (0, 1), **options)
    scaled = rs.solve(rs.SDE(a, b, calculus="ito"), Y0 * unit, (0, T), **options)
    assert scaled.reason == plain.reason
    np.testing.assert_allclose(scaled.y / unit, plain.y, atol=1e-5)


def test_complex_fields():
    run = rs.solve(
        rs.SDE(None, lambda t, y: 1j * y, calculus="stratonovich"),
        1,
        (0, 1),
        steps=8,
        paths=9,
        seed=1,
        method="lie",
    )
    np.testing.assert_allclose(run.y, np.exp(1j * run.W[..., 0]), atol=1e-4)


def test_a_path_is_the_same_in_any_company():
    equation, options = rs.SDE(drift, NOISES["general"], calculus="ito"), {"steps": 6, "seed": 1}
    whole = rs.solve(equation, Y0, (0, 1), paths=40, **options).y.values
    for more in ({"paths": 40, "chunks": 7}, {"paths": 40, "threads": 2}, {"paths": 2}, {}):
        part = rs.solve(equation, Y0, (0, 1), **more, **options).y.values
        np.testing.assert_allclose(part, whole[: len(part)], atol=1e-9)
