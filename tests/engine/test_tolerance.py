import numpy as np
import pytest
from problems import (
    D0,
    D1,
    D2,
    D3,
    LINEAR,
    RICCATI,
    Y0,
    Field,
    commuting_matrices,
    end_state,
    quietly,
    random_matrices,
)  # fmt: skip
from references import norms

import riccati_sde as rs

I2 = np.eye(2)
FILTER = Field(A=-I2, B=D1, C=D1.T, D=I2), Field(B=D3, C=D3.T)
VARYING = rs.LinearSDE(lambda t: np.sin(5 * t) * D0, [lambda t: t * D1], calculus="ito")
RIPPLED = rs.RiccatiSDE(Field(A=lambda t: np.cos(40 * t), D=9))
# The equation, its start, further options, and the least tolerance that is quick to check.
PROBLEMS = {
    "paper's Riccati": (RICCATI, I2, {}, 1e-6),
    "paper's Riccati, order 1": (RICCATI, I2, {"method": "neumann", "order": 1}, 1e-4),
    "scalar with poles": (rs.RiccatiSDE(Field(A=2, D=2), [Field(D=1)]), 0, {}, 1e-6),
    "noisy filter": (rs.RiccatiSDE(*FILTER, calculus="stratonovich"), I2, {}, 1e-6),
    "no lift": (rs.RiccatiSDE(*FILTER, calculus="ito"), I2, {}, 1e-6),
    "no noise, varying": (RIPPLED, 0, {"method": "magnus"}, 1e-6),
    "stiff, additive": (rs.LinearSDE(-200, diffusion_offsets=[10]), 1, {}, 1e-4),
    "large solution": (rs.LinearSDE(3 * D0, [D1], calculus="ito"), 1e6 * Y0, {}, 1e-6),
    "complex": (rs.LinearSDE(3j * D0, [1j * D1], calculus="stratonovich"), Y0, {}, 1e-5),
    "varying": (VARYING, Y0, {}, 1e-4),
    "commuting": (
        rs.LinearSDE(random_matrices(1, 1, 3)[0], commuting_matrices(2, 3, 3), calculus="ito"),
        np.ones(3), {}, 1e-6,
    ),
    "paper's linear": (LINEAR, Y0, {}, 1e-3),
    "order 1/2": (rs.LinearSDE(D0, [D1, D3], calculus="ito"), Y0, {"order": 0.5}, 1e-2),
}  # fmt: skip
CASES = [
    (name, tol) for name, p in PROBLEMS.items() for tol in sorted({1e-2, max(1e-4, p[3]), p[3]})
]


def true_error(name, tol, paths=256):
    """Solve to a tolerance, and measure the error on other paths than those of the pilot."""
    equation, initial, options, _ = PROBLEMS[name]
    chosen = quietly(rs.solve, equation, initial, (0, 1), tol=tol, seed=1, save="end", **options)
    options = {"method": chosen.method, "order": chosen.order}
    noises = chosen.sizes["noise"]
    paths *= 8 if chosen.method == "magnus-deep" else 1  # Its few steps leave room for more.
    noise = rs.Brownian(noises, (0, 1), 8 * chosen.steps, paths=paths if noises else 1, seed=2)
    coarse = end_state(equation, initial, noise=noise, steps=chosen.steps, **options)
    fine = end_state(
        equation, initial, noise=noise, method=options["method"].replace("neumann", "auto")
    )
    coarse, fine = (a.reshape(len(a), -1) for a in (coarse, fine))
    may_have_poles = "u" in chosen
    cut = np.quantile(abs(fine), 0.9, axis=0) if may_have_poles else np.inf
    sizes = np.sqrt(np.mean(np.minimum(abs(fine), cut) ** 2, axis=0))
    errors = abs(coarse - fine) / sizes
    for u in (coarse, fine) if may_have_poles else ():
        errors /= np.maximum(1, abs(u / sizes).max(axis=1, keepdims=True) / 3)
    return chosen, np.sqrt(np.mean(errors**2, axis=0)).max()


@pytest.mark.parametrize(("name", "tol"), CASES)
def test_the_true_error_is_near_the_tolerance(name, tol):
    chosen, error = true_error(name, tol)
    assert tol / 20 < error < 1.5 * tol
    assert chosen.estimated_error == pytest.approx(error, rel=0.6)
    assert chosen.tol == tol


def test_the_steps_fit_the_save_times_and_the_noise():
    options = {"tol": 1e-3, "save": [0.3, 1]}
    seeded = rs.solve(RICCATI, I2, (0, 1), seed=1, **options)
    assert (seeded.steps - 1).bit_count() == 1  # The time 0.3 splits one of the equal steps.
    assert seeded.time.values.tolist() == [0.3, 1]
    noise = rs.Brownian(2, (0, 1), 700, paths=2, seed=1)
    result = rs.solve(RICCATI, I2, (0, 1), noise=noise, **options)
    assert result.steps in (50, 70)
    assert result.estimated_error < 1e-3


def test_an_exact_scheme_takes_one_step():
    assert rs.solve(rs.LinearSDE(D0), Y0, (0, 1), tol=1e-10).steps == 1


def test_a_jump_in_a_coefficient_still_meets_the_tolerance():
    result = rs.solve(rs.LinearSDE(lambda t: float(t > 0.3183)), 1, (0, 1), tol=1e-3, save="end")
    assert result.y.item() == pytest.approx(np.exp(1 - 0.3183), rel=1.5e-3)


def test_conditional_areas_meet_the_tolerance_on_the_seeds_own_path():
    noise = rs.Brownian(2, (0, 1), 96, paths=64, seed=1, areas="conditional")
    equation = rs.LinearSDE(D0, [D1, 0.3 * D2], calculus="ito")
    y, fine = (end_state(equation, Y0, noise=noise, **kw) for kw in ({"tol": 1e-2}, {}))
    assert 1e-2 / 20 < np.sqrt(np.mean(norms(y - fine) ** 2) / np.mean(norms(fine) ** 2)) < 1.5e-2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 1e-6, "order": 0.5, "seed": 1}, r"steps allowed, tol=\d\.\de-04 can be reached"),
        (
            {"tol": 1e-6, "noise": rs.Brownian(2, (0, 1), 8, paths=1, seed=1)},
            "8 steps that the noise",
        ),
        (
            {"tol": 1e-3, "noise": rs.ObservedPath([0, 1], D0)},
            "cannot be used with an ObservedPath",
        ),
        ({"tol": 0}, "tol must be positive"),
    ],
)
def test_a_tolerance_out_of_reach_says_what_can_be_reached(options, message):
    with pytest.raises(ValueError, match=message):
        rs.solve(LINEAR, Y0, (0, 1), **options)


def test_a_tolerance_below_rounding_and_one_for_a_solution_that_overflows():
    with pytest.raises(ValueError, match=r"rounding, tol=1\.1e-13"):
        rs.solve(rs.LinearSDE(D0), Y0, (0, 1), tol=1e-17)
    with pytest.raises(ValueError, match="overflow or fail on every grid"):
        rs.solve(rs.LinearSDE(1000), 1, (0, 1), tol=1e-3)


def test_the_tolerance_holds_at_listed_times_of_a_decaying_solution():
    equation = rs.LinearSDE([[-1, 3], [-3, -1]], [np.diag([0.5, -0.5])], calculus="stratonovich")
    options = {"paths": 100, "seed": 1, "save": np.arange(0, 21, 2)}
    result = rs.solve(equation, [1, 0], (0, 20), tol=1e-4, **options)
    halved = np.linspace(0, 20, (8 << result.steps.bit_length() - 1) + 1)
    fine = rs.solve(equation, [1, 0], (0, 20), steps=np.union1d(halved, result.time), **options)
    squares = ((result.y - fine.y) ** 2).mean("path") / (fine.y**2).mean("path")
    assert 1e-4 / 20 < np.sqrt(squares[1:].max()) < 1.5e-4


def test_errors_at_times_that_were_not_listed_are_reported():
    equation = rs.LinearSDE(
        lambda t: -30.0, drift_offset=lambda t: 30 * np.exp(-3 * t) * np.sin(9 * t) + 1
    )
    with pytest.warns(rs.SolverWarning, match="earlier errors reach"):
        rs.solve(equation, 1, (0, 4), tol=1e-6, method="magnus")
