"""What users really pass in, at every entry point of the engine."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from problems import D0, D1, D2, LINEAR, PRICE, RICCATI, Y0, Field, end_state
from scipy import sparse
from scipy.linalg import expm

import riccati_sde as rs


def read_only(a):
    a = a.copy()
    a.flags.writeable = False
    return a


CONTAINERS = {
    "list": lambda a: a.tolist(),
    "tuple": lambda a: tuple(map(tuple, a)),
    "integers": lambda a: a.astype(int),
    "float32": lambda a: a.astype(np.float32),
    "objects": lambda a: a.astype(object),
    "matrix": lambda a: a.view(np.matrix),
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "read-only": read_only,
    "DataArray": xr.DataArray,
    "DataFrame": pd.DataFrame,
    "sparse": sparse.csr_matrix,
    "function": lambda a: a,
}
WHOLE = np.array([[[-1.0, 1], [0, -2]], [[0, 1], [-1, 0]], [[1, 0], [2, 1]]])


def through_every_entry(a, b, start, wrap):
    options = {"steps": 8, "paths": 2, "seed": 1}
    offsets = {"drift_offset": wrap(b), "diffusion_offsets": [wrap(a)]}
    linear = rs.LinearSDE(wrap(a), [wrap(b)], calculus="ito", **offsets)
    riccati = rs.RiccatiSDE(Field(*map(wrap, (a, b, a, b))), [Field(D=wrap(b))])
    study = rs.compare(linear, start, (0, 1), methods=["auto"], **options)
    observed = rs.solve(RICCATI, start, (0, 0.01), noise=rs.ObservedPath([0, 0.01], b))
    ends = [end_state(equation, start, **options) for equation in (linear, riccati)]
    return [*ends, study.error.values, observed.W.values]


@pytest.mark.filterwarnings("ignore::riccati_sde.SolverWarning")
@pytest.mark.parametrize("kind", CONTAINERS)
def test_any_container_gives_the_same_result_and_is_left_unchanged(kind):
    given = [CONTAINERS[kind](a.copy()) for a in WHOLE]
    results = through_every_entry(*given, lambda a: (lambda t: a) if kind == "function" else a)
    for result, clean in zip(results, through_every_entry(*WHOLE, lambda a: a), strict=True):
        np.testing.assert_allclose(result, clean, rtol=1e-10)
    for after, before in zip(given, WHOLE, strict=True):
        np.testing.assert_array_equal(after.toarray() if kind == "sparse" else after, before)


def test_changing_an_array_afterwards_does_not_change_the_equation():
    a = D0.copy()
    equation = rs.LinearSDE(a)
    a[:] = 0
    np.testing.assert_allclose(end_state(equation, Y0, steps=1)[0], expm(D0) @ Y0)


def test_a_function_may_reuse_its_buffer():
    buffer = np.empty((1, 1))

    def drift(t):
        buffer[:] = 2 * t
        return buffer

    assert end_state(rs.LinearSDE(drift), 1, steps=4) == pytest.approx(np.e)


@pytest.mark.parametrize(
    ("initial", "dims"),
    [(1, ()), ([1], ("state",)), ([[1]], ("row", "col")), (np.float32(1), ())],
)
def test_the_result_follows_the_shape_of_the_start(initial, dims):
    assert rs.solve(PRICE, initial, (0, 1), steps=2).y.dims == ("path", "time", *dims)


def test_words_are_matched_loosely_and_unknown_ones_list_the_valid():
    for word, meaning in (("Itô", "ito"), ("Ito", "ito"), ("Stratonovich", "stratonovich")):
        assert rs.LinearSDE(0, [1], calculus=word).calculus == meaning
    for word, meaning in (("Magnus", "magnus"), ("Runge_Kutta", "runge-kutta")):
        assert rs.solve(PRICE, 1, (0, 1), steps=2, method=word).method == meaning
    with pytest.raises(ValueError, match="calculus must be one of 'ito', 'stratonovich'"):
        rs.RiccatiSDE(None, calculus="euler")
    with pytest.raises(ValueError, match="method must be one of 'auto', 'magnus'"):
        rs.solve(PRICE, 1, (0, 1), steps=2, method="euler")


def test_one_matrix_stands_for_a_list_of_one():
    for given in (D1, D1.tolist(), D1[None], lambda t: D1):
        assert len(rs.LinearSDE(D0, given, calculus="ito").diffusions) == 1
    assert len(rs.RiccatiSDE(None, Field(D=D1)).diffusions) == 1
    assert len(rs.LinearSDE(0, [0.1, 0.2], calculus="ito").diffusions) == 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rs.LinearSDE([1, 2]), "drift must be a matrix with a row axis"),
        (
            lambda: rs.LinearSDE(D0, [0.2], calculus="ito"),
            r"diffusions\[0\] must have shape \(2, 2\)",
        ),
        (lambda: rs.LinearSDE(D0, drift_offset=1), "drift_offset must have shape"),
        (lambda: rs.LinearSDE(D0, [D1], diffusion_offsets=[Y0, Y0]), "diffusion_offsets"),
        (lambda: rs.LinearSDE([[1, np.inf], [0, 1]]), r"drift must be finite.*\(0, 1\)"),
        (lambda: Field(D=[1, 2]), "D must be a matrix"),
        (lambda: Field(B=D0, D=np.ones((3, 2))), r"D must have shape \(2, 2\)"),
        (lambda: Field(A=np.nan), "A must be finite"),
        (lambda: rs.RiccatiSDE(Field(D=D0), [Field(B=1)]), r"diffusions\[0\].B must have shape"),
        (lambda: rs.RiccatiSDE(D0), "drift must be a RiccatiField"),
        (lambda: rs.analyze(Field(D=1)), "equation must be a RiccatiSDE"),
        (lambda: rs.analyze(PRICE, (1, 1)), "t_span"),
    ],
)
def test_bad_equations_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_a_rectangular_state_is_multiplied_from_both_sides():
    B, start = np.diag([1.0, 2, 3]) / 4 + 0.1, np.arange(6.0).reshape(3, 2)
    for method, tolerance in (("auto", 1e-13), ("runge-kutta", 1e-4)):
        u = end_state(rs.RiccatiSDE(Field(B=B, C=D1)), start, steps=200, method=method)[0]
        np.testing.assert_allclose(u, expm(B) @ start @ expm(D1), rtol=tolerance)


def solve(equation=LINEAR, initial=Y0, t_span=(0, 1), **options):
    return rs.solve(equation, initial, t_span, **{"steps": 10, **options})


def compare(equation=LINEAR, initial=Y0, t_span=(0, 1), **options):
    return rs.compare(equation, initial, t_span, **{"steps": 10, "methods": "auto", **options})


@pytest.mark.parametrize("entry", [solve, compare])
@pytest.mark.parametrize(
    "bad",
    [
        {"steps": 0}, {"steps": 2.5}, {"steps": "ten"}, {"paths": -1}, {"paths": 2**40},
        {"t_span": (1, 1)}, {"t_span": (1, 0)}, {"t_span": ()}, {"t_span": (0, np.inf)},
        {"t_span": 1}, {"initial": 1}, {"initial": [1, np.nan]}, {"initial": np.ones((5, 2, 1))},
        {"seed": 1.5}, {"seed": -1}, {"threads": 0}, {"equation": D0},
    ],
    ids=str,
)  # fmt: skip
def test_bad_arguments_are_named(entry, bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        entry(**bad)


@pytest.mark.parametrize(
    "bad",
    [
        {"steps": None}, {"tol": 0.1}, {"save": "last"}, {"save": []}, {"save": [0.5, 0.2]},
        {"save": [2]}, {"chunks": 0}, {"progress": "yes"}, {"noise": np.zeros((11, 2))},
        {"order": "high"}, {"steps": 10**13},
    ],
    ids=str,
)  # fmt: skip
def test_bad_options_of_solve_are_named(bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        solve(**bad)


@pytest.mark.parametrize("entry", [solve, compare])
@pytest.mark.parametrize("fault", [np.full((2, 2), np.nan), np.ones(3), np.ones((3, 3)), None])
def test_a_function_that_goes_wrong_is_named_with_the_time(entry, fault):
    def coefficient(t):
        return fault if 0.59 < t < 0.61 else D2

    linear = rs.LinearSDE(D0, [D1, coefficient], calculus="ito")
    with pytest.raises((ValueError, TypeError), match=r"diffusions\[1\] at t = 0\.(6|59)"):
        entry(linear)
    with pytest.raises((ValueError, TypeError), match=r"drift\.C at t = 0\.(6|59)"):
        entry(rs.RiccatiSDE(Field(C=coefficient)), np.eye(2))


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_save_times_land_on_the_grid(kind):
    result = solve(steps=50, seed=1, save=np.linspace(0, 1, 11, dtype=kind))
    np.testing.assert_allclose(result.time, np.arange(11) / 10, rtol=1e-15)
    np.testing.assert_array_equal(result.y, solve(steps=50, seed=1).y[:, ::5])


def test_a_span_far_from_zero_has_no_sliver_of_a_step():
    times = np.linspace(1e6, 1e6 + 1, 11)
    result = solve(t_span=(1e6, 1e6 + 1), steps=50, seed=1, save=times)
    np.testing.assert_array_equal(result.time, times)
    np.testing.assert_array_equal(result.y, solve(steps=50, seed=1).y[:, ::5])


def test_a_save_time_off_the_grid_proposes_steps_that_fit():
    with pytest.raises(ValueError, match=r"0\.25 does not.*steps=12 would fit"):
        solve(save=[0.25, 1 / 3])
    assert solve(save=[0.25, 1 / 3], steps=12).sizes["time"] == 2


@pytest.mark.parametrize("entry", [solve, compare])
@pytest.mark.parametrize(
    "seed",
    [7, np.int8(7), 2**100, np.random.SeedSequence(3).spawn(1)[0], np.random.default_rng(3), None],
    ids=lambda seed: type(seed).__name__,
)
def test_the_recorded_seed_replays_the_run(entry, seed):
    before = np.random.get_state()[1:3]  # noqa: NPY002
    first, name = entry(seed=seed, paths=3), "y" if entry is solve else "error"
    for recorded in (first.attrs["seed"], int(first.attrs["seed"])):
        np.testing.assert_array_equal(entry(seed=recorded, paths=3)[name], first[name])
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002


def test_a_result_too_large_for_memory_is_refused_at_once():
    with pytest.raises(ValueError, match=r"need 3,2\d\d\.\d GB.*save=.*chunks="):
        solve(paths=10**7, steps=10**4)


def test_each_path_may_have_its_own_start():
    starts = np.random.default_rng(0).standard_normal((2, 37))
    result = solve(initial=xr.DataArray(starts, dims=("state", "path")), seed=1)
    flows = solve(initial=np.eye(2), paths=37, seed=1).y.values
    np.testing.assert_allclose(result.y, np.einsum("ptij,jp->pti", flows, starts), atol=1e-12)
