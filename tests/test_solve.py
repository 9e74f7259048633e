"""The Dataset, and what a result does not depend on."""

import os
import signal
import threading
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from problems import D0, D1, D2, LINEAR, PRICE, RICCATI, Y0, Field, quietly
from scipy.integrate import simpson

import riccati_sde as rs
from riccati_sde._base import as_array
from riccati_sde._engine import QuadraticCost, RunOptions, as_problem, run
from riccati_sde._engine.steppers import _stepper
from riccati_sde._numerics import Coefficient

VARYING = rs.LinearSDE(lambda t: t * D0, [D1, lambda t: np.cos(t) * D2], calculus="ito")


def test_the_dataset():
    result = rs.solve(RICCATI, np.eye(2), (0, 0.5), steps=10, paths=3, seed=1)
    assert {name: array.dims for name, array in result.items()} == {
        "u": ("path", "time", "row", "col"),
        "W": ("path", "time", "noise"),
        "failed": ("path",),
        "poles": ("path",),
        "first_pole": ("path",),
    }
    assert result.failed.dtype == bool
    assert (result.method, result.order, result.steps, result.seed) == (
        "magnus-sharp",
        1.5,
        10,
        "1",
    )
    assert (result.reason, result.version) == (rs.analyze(RICCATI).reason, rs.__version__)
    assert (result.u[:, 0] == np.eye(2)).all()
    assert (result.W[:, 0] == 0).all()
    assert rs.solve(PRICE, 1, (0, 1), steps=3, save="end").time.values.tolist() == [1]
    assert rs.solve(PRICE, 1, (0, 1), steps=3).calculus == "ito"


@pytest.mark.parametrize("method", ["auto", "runge-kutta"])
@pytest.mark.parametrize(
    "equation", [RICCATI, LINEAR, VARYING], ids=["riccati", "linear", "varying"]
)
def test_a_path_depends_on_the_seed_and_its_number_alone(equation, method):
    def run(**options):
        options.update(steps=100, seed=3, method=method)
        result = quietly(rs.solve, equation, np.eye(2), (0, 2), **options)
        return result.isel(path=slice(21), time=-1).drop_attrs().compute()

    first = run(paths=21, threads=1)
    for options in ({"paths": 900, "threads": 3}, {"paths": 22, "save": "end"}):
        assert run(**options).identical(first)
    assert run(paths=30, chunks=7, save=[1, 2]).identical(first)


def test_doubling_the_steps_refines_the_same_wiener_path():
    coarse, fine = (rs.solve(LINEAR, Y0, (0, 1), steps=n, paths=3, seed=1).W for n in (10, 40))
    np.testing.assert_allclose(coarse, fine[:, ::4], atol=1e-14)


@pytest.mark.parametrize("method", ["auto", "neumann", "runge-kutta"])
def test_the_length_of_the_tables_does_not_matter(monkeypatch, method):
    equation = rs.RiccatiSDE(Field(A=lambda t: 1 + t, D=1), [Field(D=lambda t: t)])
    options = {"steps": 100, "paths": 40, "seed": 1, "method": method}
    whole = quietly(rs.solve, equation, 0, (0, 1.2), **options)
    monkeypatch.setattr(_stepper, "_LONGEST_SEGMENT", 7)
    in_parts = quietly(rs.solve, equation, 0, (0, 1.2), **options)
    for name in whole:
        np.testing.assert_allclose(in_parts[name], whole[name], rtol=1e-9)


def test_memory_does_not_grow_with_the_steps():
    peaks = []
    for steps in (10**5, 10**5, 10**6):
        tracemalloc.start()
        result = rs.solve(PRICE, 1, (0, 1), steps=steps, seed=1, save="end")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1] < 3e7
    assert result.y.item() == pytest.approx(np.exp(0.01 + 0.2 * result.W.item()), rel=1e-9)


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize(
    ("equation", "options"),
    [
        (RICCATI, {"steps": 10**9, "paths": 1000}),
        (
            rs.RiccatiSDE(Field(A=-np.eye(2), B=-1e8 * np.eye(2), D=D0)),
            {"steps": 10**4, "threads": 1},
        ),
        (LINEAR, {"noise": rs.Brownian(2, (0, 1), 4000, paths=1, seed=1, areas="conditional")}),
        (
            rs.RiccatiSDE(Field(A=-1e5 * np.eye(2), D=lambda t: 1e5 * (2 + t) * D0), [Field(D=D1)]),
            {"tol": 1e-6},
        ),
        (rs.LinearSDE(lambda t: 1e7 * (1 + t) * np.array([[0, 1], [-1, 0]])), {"tol": 1e-6}),
    ],
    ids=["many steps", "many sub-steps", "many areas", "stiff pilot", "adaptive steps"],
)
def test_ctrl_c_ends_a_run_that_would_take_hours(equation, options):
    rs.solve(RICCATI, np.eye(2), (0, 0.1), steps=1)
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        rs.solve(
            equation, np.eye(2), (0, 1e4 if "threads" in options else 1), save="end", **options
        )
    assert not [t for t in threading.enumerate() if t.name.startswith("riccati_sde")]


def test_the_progress_bar_appears_only_when_wanted(capsys):
    rs.solve(PRICE, 1, (0, 1), steps=100, paths=100)
    assert capsys.readouterr().err == ""
    rs.solve(PRICE, 1, (0, 1), steps=100, paths=100, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("equation", "method", "words"),
    [
        (
            rs.LinearSDE(-100, diffusion_offsets=[1]),
            "magnus-sharp",
            "Magnus series may not converge",
        ),
        (rs.LinearSDE(-100), "neumann", "unstable.* 5 times as many"),
        (rs.LinearSDE(-100), "runge-kutta", "unstable.* 5 times as many"),
    ],
)
def test_steps_too_long_for_the_scheme_give_a_warning(equation, method, words):
    with pytest.warns(rs.SolverWarning, match=words):
        result = rs.solve(equation, 1, (0, 1), steps=10, method=method)
    assert "steps are long" in result.attrs["warning"]
    assert "warning" not in rs.solve(equation, 1, (0, 1), steps=60, method=method).attrs


@pytest.mark.parametrize("varies", [False, True])
def test_the_running_cost_equals_a_quadrature_of_the_stored_path(varies):
    form = np.array([[2, 1, 0.5], [0, 1, 0], [0.3, 0, 3]])
    running = (lambda t: np.cos(t) * form) if varies else form
    options = RunOptions(steps=1500, paths=3)
    problem = as_problem(rs.LinearSDE(D1, drift_offset=Y0), Y0, (0, 3), options)
    result = run(problem, options, QuadraticCost(Coefficient(running, "Q", as_array), form.T))
    z = np.pad(result.arrays["values"], ((0, 0), (0, 0), (0, 1)), constant_values=1)
    rate, times = np.einsum("pti,ij,ptj->pt", z, form, z), result.times
    exact = simpson(rate * (np.cos(times) if varies else 1), x=times) + rate[:, -1]
    np.testing.assert_allclose(result.arrays["cost"], exact, rtol=1e-10)


def test_a_run_on_a_finer_brownian_records_how_to_rebuild_it():
    noise = rs.Brownian(1, (0, 2), 600, paths=5, seed=None)
    result = rs.solve(PRICE, 100, (0, 1), noise=noise, steps=20)
    rebuilt = eval(result.brownian, vars(rs).copy())
    assert rs.solve(PRICE, 100, (0, 1), noise=rebuilt, steps=20).identical(result)


def test_starts_keep_their_path_labels_and_a_misspelt_dimension_is_refused():
    starts = xr.DataArray([1.0, 2.0], {"path": [7, 3]})
    result = rs.solve(PRICE, starts, (0, 1), steps=2, seed=1)
    assert result.y.sel(path=3, time=0) == 2
    with pytest.raises(ValueError, match='name it "path"'):
        rs.solve(rs.LinearSDE(np.eye(2)), starts.rename(path="paths"), (0, 1), steps=2)


def test_a_coefficient_that_wants_the_state_is_named():
    with pytest.raises(TypeError, match=r"diffusions\[0\] must be .* of t alone"):
        rs.LinearSDE(1, [lambda t, y: y], calculus="ito")
