"""Fields that are clipped, and states that are kept in a box or a Hermitian cone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import riccati_sde as rs

END = {"seed": 1, "save": "end"}


def root(v):
    return np.sqrt(np.maximum(v, 0))


CLIPPED = rs.SDE(lambda t, v: 0.5 * (0.04 - v), [lambda t, v: root(v)], calculus="ito")


def assert_mean(values, exact, bias):
    values = np.ravel(values)
    assert abs(values.mean() - exact) < 3 * values.std() / len(values) ** 0.5 + bias


@pytest.mark.parametrize("method", ["auto", "runge-kutta", "lie", "implicit"])
def test_a_clipped_root_has_the_law_of_the_square_root_process(method):
    paths = 10_000 if method == "lie" else 40_000
    v = rs.solve(CLIPPED, 0.04, (0, 1), steps=100, paths=paths, method=method, **END).y
    spread = 1 + 5 * (1 - np.exp(-0.5))
    assert_mean(v, 0.04, 0)
    assert_mean(np.exp(-5 * v.clip(0)), spread**-0.04 * np.exp(-0.2 * np.exp(-0.5) / spread), 3e-3)


def test_the_reference_of_a_comparison_has_the_right_mean():
    ends = []
    with pytest.warns(rs.SolverWarning):
        rs.compare(
            CLIPPED, 0.04, (0, 1), methods=["euler-maruyama"], steps=[4, 8], paths=40_000, seed=1,
            error="weak", functional=lambda v: ends.append(v) or v,
        )  # fmt: skip
    assert_mean(max(ends, key=len), 0.04, 0)


def test_heston_with_a_clip_takes_few_calls():
    calls = []

    def first(t, y):
        calls.append(t)
        return root(y[:, 1:]) * np.stack([y[:, 0], np.full(len(y), -0.7)], axis=1)

    noises = [first, lambda t, y: root(y[:, 1:]) * [0, 0.714]]
    heston = rs.SDE(lambda t, y: [0, 0.02] - y * [0, 0.5], noises, calculus="ito")
    y = rs.solve(heston, [100, 0.04], (0, 1), steps=100, paths=4000, **END).y[:, 0]
    assert len(calls) < 1000
    assert_mean(y[:, 0], 100, 0)
    assert_mean(y[:, 1], 0.04, 0)


@pytest.mark.parametrize(
    ("field", "has_kink"),
    [
        (abs, True),
        (np.sign, True),
        (lambda y: np.clip(y, -0.3, 0.4), True),
        (lambda y: np.tanh(200 * y), False),
        (lambda y: np.sin(40 * y), False),
        (lambda y: (0.3 * y).astype(np.float32), False),
    ],
)
def test_kinks_are_told_from_what_is_only_steep(field, has_kink):
    found = rs.analyze(rs.SDE(lambda t, y: -field(y), [1]), initial=0.1)
    assert ("kink" in found.reason) == has_kink


@pytest.mark.parametrize("method", ["auto", "euler-maruyama", "implicit"])
def test_wright_and_fisher_keep_their_first_two_moments(method):
    equation = rs.SDE(
        lambda t, y: 0.1 - 0.3 * y,
        [lambda t, y: np.sqrt(y * (1 - y))],
        calculus="ito",
        domain=(0, 1),
    )
    y = rs.solve(equation, 0.5, (0, 2), steps=200, paths=10_000, method=method, **END).y
    assert (y.min(), y.max()) == (0, 1)
    assert_mean(y, 1 / 3 + np.exp(-0.6) / 6, 1e-3)
    # The second moment solves m' = 1.2 mean - 1.6 m.
    assert_mean(y**2, 0.25 + 0.2 / 1.3 * (np.exp(-0.6) - np.exp(-3.2)), 4e-3)


def test_a_free_entry_beside_a_bounded_one(tmp_path):
    noises = [lambda t, y: np.sqrt(y[:, 1:]) * [1, 0], lambda t, y: np.sqrt(y[:, 1:]) * [0, 1]]
    domain = [-np.inf, 0], np.inf
    equation = rs.SDE(lambda t, y: [0, 0.04] - y * [0, 1], noises, calculus="ito", domain=domain)
    run = rs.solve(equation, [0, 0.04], (0, 1), steps=100, paths=10_000, **END)
    assert run.y[:, 0, 0].min() < -1 and run.y[:, 0, 1].min() == 0
    assert_mean(run.y[:, 0, 0] ** 2, 0.04, 2e-3)
    run.to_netcdf(tmp_path / "run.nc")


def test_a_density_matrix_stays_in_its_cone_and_follows_lindblad():
    Z = np.diag([1.0, -1])

    def measured(t, rho):
        both = Z @ rho + rho @ Z
        return both - np.trace(both, axis1=1, axis2=2)[:, None, None] * rho

    def drift(t, rho):
        return -1j * (Z @ rho - rho @ Z) + Z @ rho @ Z - rho

    equation = rs.SDE(drift, [measured], calculus="ito", domain="positive")
    start = np.array([[0.5, 0.4], [0.4, 0.5]])
    rho = rs.solve(equation, start, (0, 0.5), steps=100, paths=2000, **END).y.values[:, 0]
    assert_allclose(rho, rho.conj().mT, 0, 1e-15)
    assert np.linalg.eigvalsh(rho).min() >= 0
    assert_allclose(rho[:, 0, 1].mean(), 0.4 * np.exp(-1 - 1j), 0, 0.01)


@pytest.mark.parametrize(
    ("domain", "start", "message"),
    [
        ((1, 0), 0.5, "low < high"),
        ((0, np.nan), 0.5, "low < high"),
        ((0, 1, 2), 0.5, "a pair"),
        (([0, 0], 1), [0.5] * 3, "state's shape"),
        ((0, 1), [0.5, 1.5], "entry 1 is 1.5"),
        ((0, 1), 0.5j, "must be real"),
    ],
)
def test_a_bad_box_is_refused(domain, start, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rs.solve(rs.SDE(lambda t, y: -y, domain=domain), start, (0, 1), steps=2)
