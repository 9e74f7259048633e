"""Awkward input gives the clean result, and bad input an error that names it."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import control
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from lq.problems import OSCILLATOR, X0
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import riccati_sde as rs

lq = rs.lq
SPAN = (0, 0.25)
RUN = {"steps": 4, "paths": 2, "seed": 0}
FACTORS = {
    "plain": None,
    "diffusion": lq.Factor(0, [0, 1], 0),
    "regimes": lq.Regimes([[-1, 1], [1, -1]]),
}
CLEAN = {
    "A": np.array([[0.0, 1], [-1, -1]]),
    "B": np.array([[0.0], [1]]),
    "state_noise": np.array([[0.0, 0], [1, 0]]),
    "additive_noise": np.array([0.0, 1]),
    "Q": np.array([[2.0, 1], [1, 3]]),
    "R": np.array([[2.0]]),
    "N": np.array([[1.0], [0]]),
    "terminal": np.array([[1.0, 0], [0, 2]]),
    "reference": np.array([1.0, 2]),
    "K": np.array([[1.0, 2]]),
    "x0": np.array([1.0, -2]),
    "t_span": np.array(SPAN),
}


def _plant(a):
    noises = {name: [a[name]] for name in ("state_noise", "additive_noise")}
    return a.get("plant") or lq.Plant(a["A"], a["B"], **noises)


def _cost(a):
    return {name: a[name] for name in ("Q", "R", "N", "terminal", "reference", "t_span")}


def _simulate(factor):
    return lambda a: lq.simulate(_plant(a), a["K"], a["x0"], **RUN, **_cost(a), factor=factor).cost


def _horizon(factor):
    return lambda a: lq.finite_horizon(_plant(a), times=[0], factor=factor, tol=1e-4, **_cost(a)).K


PLANT = {"A", "B", "state_noise", "additive_noise"}
# Each entry point, as a function of the arguments, with the names of those that it reads.
ENTRIES = {
    "lqr": (lambda a: lq.lqr(_plant(a), a["Q"], a["R"], a["N"])[0], PLANT | {"Q", "R", "N"}),
    "mean_square_rate": (lambda a: lq.mean_square_rate(_plant(a), a["K"]), PLANT | {"K"}),
    "closed_loop": (lambda a: lq.closed_loop(_plant(a), a["K"]).A, PLANT | {"K"}),
    "moments": (lambda a: lq.moments(_plant(a), a["K"], a["x0"], **_cost(a)).cost, set(CLEAN)),
    "foresight_cost": (
        lambda a: lq.foresight_cost(_plant(a), x0=a["x0"], **RUN, **_cost(a)).cost,
        set(CLEAN) - {"K"},
    ),
    **{f"simulate-{k}": (_simulate(f), set(CLEAN)) for k, f in FACTORS.items()},
    **{f"finite_horizon-{k}": (_horizon(f), set(CLEAN) - {"K", "x0"}) for k, f in FACTORS.items()},
}
every_entry = pytest.mark.parametrize("entry", ENTRIES)
every_factor = pytest.mark.parametrize("factor", FACTORS.values(), ids=FACTORS)


def entries_with(name):
    return pytest.mark.parametrize(
        "entry", [k for k, (_, names) in ENTRIES.items() if name in names]
    )


def call(entry, **changes):
    return np.asarray(ENTRIES[entry][0](CLEAN | changes))


def read_only(a):
    a = a.copy()
    a.flags.writeable = False
    return a


FORMS = [
    lambda a: a.tolist(),
    lambda a: tuple(map(tuple, a)) if a.ndim == 2 else tuple(a),
    lambda a: a.astype(int),
    lambda a: a.astype(np.float32),
    lambda a: a.view(np.matrix),
    np.asfortranarray,
    lambda a: a.repeat(2, axis=-1)[..., ::2],
    read_only,
    xr.DataArray,
    lambda a: pd.DataFrame(a) if a.ndim == 2 else pd.Series(a),
    lambda a: a.squeeze()[()],
    lambda a: sparse.csr_array(a) if a.ndim == 2 else a,
]


@every_entry
def test_containers_and_types(entry):
    expected, before = call(entry), pickle.dumps(CLEAN)
    names = [name for name in CLEAN if name != "t_span"]
    # The costly solver sees each form once; the others see each form of each argument.
    for shift in range(1 if entry == "finite_horizon-diffusion" else len(FORMS)):
        given = {name: FORMS[(k + shift) % len(FORMS)](CLEAN[name]) for k, name in enumerate(names)}
        assert_array_equal(call(entry, **given), expected)
    assert pickle.dumps(CLEAN) == before


@every_entry
def test_bad_values_name_their_argument(entry):
    for name in ENTRIES[entry][1]:
        clean = CLEAN[name]
        for bad in (clean + np.nan, clean + np.inf, np.ones((3, 5)), "one", clean + 1j):
            with pytest.raises((ValueError, TypeError), match=rf"\b{name}\b"):
                call(entry, **{name: bad})


@every_entry
def test_nothing_is_broadcast(entry):
    for name, bad in [
        ("Q", 1),
        ("Q", [1, 2]),
        ("K", 1),
        ("x0", 1),
        ("state_noise", [1, 2]),
        ("N", 1),
    ]:
        if name in ENTRIES[entry][1]:
            with pytest.raises(ValueError, match=rf"{name}.* must have shape .* over \(.*state"):
                call(entry, **{name: bad})


@every_entry
def test_labels_in_another_order_are_refused(entry):
    labels = ["x[1]", "x[0]"]
    tables = {
        "Q": pd.DataFrame(CLEAN["Q"], labels, labels),
        "K": pd.Series([1, 2], labels),
        "x0": xr.DataArray([1, 2], {"state": labels}),
    }
    for name in ENTRIES[entry][1] & set(tables):
        with pytest.raises(ValueError, match=f"{name} has the labels"):
            call(entry, **{name: tables[name]})


def test_one_matrix_where_a_list_is_expected():
    data = OSCILLATOR
    lone = lq.Plant(data.A, data.B, state_noise=data.C[0], control_noise=data.D[0])
    listed = lq.Plant(data.A, data.B, state_noise=[data.C[0]], control_noise=[data.D[0]])
    assert lq.mean_square_rate(lone, [1, 2]) == lq.mean_square_rate(listed, [1, 2])
    with pytest.raises(ValueError, match=r"list\(G.T\)"):
        lq.Plant(data.A, data.B, additive_noise=np.array([[1, 2], [0, 1]]))


@entries_with("t_span")
def test_bad_spans(entry):
    for span in [(1, 1), (1, 0), (), 1]:
        with pytest.raises(ValueError, match="t_span"):
            call(entry, t_span=span)


@entries_with("t_span")
def test_a_function_that_goes_wrong_gives_the_time(entry):
    for bad in (np.full((2, 2), np.nan), np.eye(3)):
        with pytest.raises(ValueError, match=r"A\(t=0\.(1[3-9]|2)"):
            call(entry, A=lambda t, bad=bad: bad if t > 0.14 else CLEAN["A"])


def test_a_function_of_the_factor_that_goes_wrong_gives_the_place():
    plant = lq.Plant(lambda t, y: np.log(y), 1)
    with pytest.raises(ValueError, match=r"A\(t=.*, y=-"):
        lq.finite_horizon(plant, 1, 1, SPAN, factor=lq.Factor(0, 1, 0.1))
    with pytest.raises(ValueError, match=r"A\(t=.*, y=-"):
        lq.simulate(plant, 1, 1, SPAN, steps=4, paths=50, seed=0, factor=lq.Factor(0, 1, 0.1))


@entries_with("Q")
def test_weights_that_are_right_up_to_rounding(entry):
    nearly = CLEAN["Q"] + [[0, 4e-16], [0, 0]]
    assert_allclose(call(entry, Q=nearly), call(entry), rtol=1e-7)
    with pytest.raises(ValueError, match="Q must be symmetric"):
        call(entry, Q=CLEAN["Q"] + [[0, 1e-3], [0, 0]])


def test_a_semidefinite_weight_with_a_negative_rounding_error():
    A, B, Q = CLEAN["A"], CLEAN["B"], np.outer([-100, 1], [-100, 1])
    S = control.lqr(A, B, Q, 1)[1]
    assert_allclose(lq.lqr(lq.Plant(A, B), Q, 1)[1], S, rtol=1e-10)
    assert_allclose(lq.finite_horizon(lq.Plant(A, B), Q, 1, (0, 50)).P[0], S, rtol=1e-8)
    assert lq.moments(lq.Plant(A, B), None, X0, SPAN, covariance=Q).x_covariance[0, 0, 0] == 1e4


def test_a_singular_weight_with_a_known_answer():
    plant = lq.Plant([[0, 1, 0], [0, 0, 1], [-1, -1, -1]], [0, 0, 1])
    Q = [[1, 1, 0], [1, 1, 0], [0, 0, 0]]
    assert lq.lqr(plant, Q, 1)[1][0, 0] == pytest.approx(1.28718851, abs=1e-8)
    assert lq.finite_horizon(plant, Q, 1, (0, 100)).P[0, 0, 0] == pytest.approx(
        1.28718851, abs=1e-8
    )


def test_an_undetectable_double_integrator():
    plant, Q = lq.Plant([[0, 1], [0, 0]], [0, 1]), np.diag([0, 1])
    with pytest.raises(lq.IllPosedError, match="not detectable"):
        lq.lqr(plant, Q, 1)
    assert_allclose(lq.finite_horizon(plant, Q, 1, (0, 1)).P[0], np.tanh(1) * Q, atol=1e-12)


@pytest.mark.parametrize(
    "entry", [name for name in ENTRIES if "-d" not in name and "-r" not in name]
)
def test_python_control_systems(entry):
    A, B = CLEAN["A"], CLEAN["B"]
    for dt in (0, None):
        system = control.ss(A, B, np.eye(2), 0, dt)
        assert_array_equal(call(entry, plant=system), call(entry, plant=lq.Plant(A, B)))
    sampled = control.ss(A, B, np.eye(2), 0, 1 / 16)
    if entry == "foresight_cost":
        with pytest.raises(ValueError, match="Pass the model that it was sampled from"):
            call(entry, plant=sampled)
    else:
        assert_array_equal(call(entry, plant=sampled), call(entry, plant=lq.Plant(A, B, dt=1 / 16)))
    with pytest.raises(TypeError, match=r"pass control.ss\(sys\)"):
        call(entry, plant=control.tf(1, [1, 1]))
    with pytest.raises(TypeError, match="plant must be a Plant"):
        call(entry, plant=[A, B])
    with pytest.raises(TypeError, match="from_control"):
        call(entry, A=system)


def simulate(factor, t_span=(0, 1), **options):
    return lq.simulate(_plant(CLEAN), [1, 1], X0, t_span, Q=np.eye(2), factor=factor, **options)


@every_factor
def test_bad_counts(factor):
    for name, bad in [("steps", 0), ("steps", 2.5), ("paths", -1), ("seed", -1), ("threads", 0)]:
        with pytest.raises(ValueError, match=name):
            simulate(factor, **{"steps": 8} | {name: bad})
        with pytest.raises(ValueError, match=name):
            lq.foresight_cost(_plant(CLEAN), 0, 1, X0, SPAN, **{"steps": 8} | {name: bad})
    with pytest.raises(ValueError, match="steps"):
        simulate(factor)


def test_method_words():
    assert simulate(None, steps=8, method="Magnus").attrs["method"] == "magnus"
    with pytest.raises(ValueError, match="'neumann'"):
        simulate(None, steps=8, method="euler")
    with pytest.raises(ValueError, match="With a factor"):
        simulate(FACTORS["regimes"], steps=8, method="magnus")


@every_factor
def test_save_times(factor):
    for start, kind in [(0, float), (0, np.float32), (1e6, float)]:
        wanted = np.linspace(start, start + 1, 11)
        run = simulate(factor, (start, start + 1), steps=50, save=wanted.astype(kind))
        assert_allclose(run.time, wanted, rtol=1e-15)
    with pytest.raises(ValueError, match="steps=51 would fit"):
        simulate(factor, steps=50, save=[1 / 3])


def test_report_times():
    times = np.linspace(0.1, 0.7, 4, dtype=np.float32)
    assert OSCILLATOR.policy((0.1, 0.7), times=times).time[-1] == 0.7
    assert lq.moments(OSCILLATOR.plant(), None, X0, (0.1, 0.7), times=times).time[0] == 0.1
    assert_allclose(OSCILLATOR.policy((1e6, 1e6 + 1)).P[0], OSCILLATOR.policy().P[0], rtol=1e-8)
    for bad in ([0.5, 0.2], [0, 2], []):
        with pytest.raises(ValueError, match="times must"):
            OSCILLATOR.policy(times=bad)


@every_factor
def test_seeds_replay(factor):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    for seed in (3, 2**100, np.random.SeedSequence(3), np.random.default_rng(3), None):
        run = simulate(factor, steps=8, paths=2, seed=seed)
        xr.testing.assert_identical(run, simulate(factor, steps=8, paths=2, seed=run.attrs["seed"]))
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@every_factor
def test_a_noise_object_can_be_reused(factor):
    noise = rs.Brownian(1 if factor is None else 2, (0, 1), 8, paths=40, seed=0)
    first = simulate(factor, noise=noise)
    with ThreadPoolExecutor(2) as pool:
        copies = [noise, pickle.loads(pickle.dumps(noise))]
        for run in pool.map(lambda noise: simulate(factor, noise=noise), copies):
            xr.testing.assert_identical(run, first)
    assert len(np.unique(first.cost)) == 40


@every_factor
def test_a_run_too_large_to_store_is_refused(factor):
    with pytest.raises(ValueError, match=r"GB.*save=.*chunks="):
        simulate(factor, steps=10**4, paths=10**7)


def test_a_million_steps():
    plant = lq.Plant(0.03, 1, state_noise=[0.2])
    run = lq.simulate(plant, 0, 100, (0, 1), steps=10**6, seed=0, save="end", terminal=1)
    assert_allclose(run.cost, (100 * np.exp(0.01 + 0.2 * run.W.item())) ** 2, rtol=1e-9)


def test_a_share_price():
    plant = lq.Plant(0.03, 1, state_noise=[0.2])
    assert lq.moments(plant, None, 100, (0, 1)).x_mean[-1] == pytest.approx(103.045, abs=1e-3)
    run = lq.simulate(plant, None, 100, (0, 1), steps=1, paths=10**5, seed=0)
    assert run.x.min() > 0
    assert run.x[:, -1].mean() == pytest.approx(103.045, abs=0.25)


def test_a_plant_is_not_changed_by_later_edits_of_its_arrays():
    C = np.array([[1.0]])
    plant = lq.Plant(C, C, state_noise=[C])
    C[:] = 5
    assert lq.mean_square_rate(plant) == 3


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: lq.Factor(lambda y: -y, 1, 0), r"drift must be .* \(t, y\)"),
        (lambda: lq.Factor(0, [lambda t, y: y], 0), "diffusion must be one function"),
        (lambda: lq.Factor(0, 1, np.nan), "start must be finite"),
        (lambda: lq.Factor(0, 1, 0, cover=(1, 0)), "cover must be a pair"),
        (lambda: lq.Regimes([[0.9, 0.1], [0.2, 0.8]]), "each row summing to zero"),
        (lambda: lq.Regimes([[-1, 1], [1, -1]], 2), "start must be a regime from 0 to 1"),
        (lambda: lq.Plant(0, 1, states=["a", "b"]), "states must be 1 different labels"),
        (lambda: OSCILLATOR.policy(factor="ou"), "factor must be a Factor or Regimes"),
        (lambda: OSCILLATOR.policy(factor=lq.Factor(0, 1, 0)), "each of the plant's 2 noises"),
        (lambda: OSCILLATOR.policy(Q=lambda t, y: 0), "there is no factor"),
        (
            lambda: call("finite_horizon-regimes", terminal=lambda y: 0),
            r"terminal must .* \(t, y\)",
        ),
        (lambda: call("lqr", A=lambda t: CLEAN["A"]), "constant matrices"),
        (lambda: call("lqr", Q=lambda t: CLEAN["Q"]), "Q must be constant"),
        (lambda: call("mean_square_rate", K=OSCILLATOR.policy()), "K must be a constant matrix"),
        (lambda: call("moments", K=OSCILLATOR.policy().K), "pass the whole policy"),
        (lambda: call("moments", K=lq.lqr(_plant(CLEAN), 0, 1)), "the gain alone"),
        (lambda: lq.finite_horizon(lq.Plant(500, 0), 0, 1, (0, 1), terminal=1e130), "overflows"),
        (lambda: lq.moments(lq.Plant(0, 1), 0, 1, SPAN, covariance=-1), "semidefinite"),
        (lambda: lq.time_response(OSCILLATOR.policy()), "a Dataset from simulate"),
        (lambda: lq.time_response(simulate(None, steps=8), 1), "path must be below"),
        (
            lambda: lq.finite_horizon(
                lq.Plant(np.eye(9), np.ones(9)), 0, 1, SPAN, factor=lq.Factor(0, 1, 0)
            ),
            "at most 8 states",
        ),
        (
            lambda: lq.finite_horizon(
                lq.Plant(0, 1), 1, 1, SPAN, factor=lq.Factor(-1, lambda t, y: np.sqrt(y), 0.1)
            ),
            "the drift must not point out",
        ),
    ],
)
def test_misuse(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()


def test_heavy_packages_load_only_on_use():
    code = (
        "import sys, riccati_sde.lq as lq; lq.lqr(lq.Plant(0, 1), 1, 1);"
        "assert not {'control', 'matplotlib', 'dask'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@entries_with("t_span")
def test_ctrl_c_is_not_swallowed(entry):
    def interrupted(t):
        if 0.1 < t < 0.2:
            raise KeyboardInterrupt
        return CLEAN["A"]

    with pytest.raises(KeyboardInterrupt):
        call(entry, A=interrupted)


@pytest.mark.parametrize("name", ["A", "B", "state_noise", "additive_noise", "drift_offset"])
def test_a_plant_refuses_its_own_labels_in_another_order(name):
    def plant(order):
        square, vector = pd.DataFrame(np.eye(2), order, order), pd.Series([0, 1], order)
        tables = {"A": square, "B": vector, "state_noise": [None, square]}
        tables |= {"additive_noise": [vector], "drift_offset": xr.DataArray(vector)}
        return lq.Plant(**{"A": np.eye(2), "B": [0, 1], name: tables[name]}, states=["a", "b"])

    plant(["a", "b"])
    with pytest.raises(ValueError, match=rf"{name} has the labels \['b', 'a'\]"):
        plant(["b", "a"])


def test_slips_are_named_with_a_remedy_that_applies():
    plant = lq.Plant(0, 1)
    with pytest.raises(ValueError, match=r"B must have shape \(2, inputs\).*transpose"):
        lq.Plant(np.eye(2), [[0, 1]])
    with pytest.raises(TypeError, match="states must be a list of 1 labels, got 1"):
        lq.Plant(0, 1, states=1)
    with pytest.raises(ValueError, match=r"labels must differ, but both have \['v'\]"):
        lq.closed_loop(lq.Plant(0, 1, states="v", inputs="v"), 1)
    with pytest.raises(TypeError, match=r"not u as a function of \(t, x\)"):
        lq.simulate(plant, lambda t, x: -x, 1, SPAN, **RUN)
    with pytest.raises(lq.IllPosedError, match=r"Increase R\.$"):
        lq.finite_horizon(lq.Plant(0, 1, state_noise=[1]), 1, 0, SPAN)
    with pytest.raises(ValueError, match=r"Give steps \(how many\) or noise"):
        lq.foresight_cost(plant, 1, 1, 1, SPAN)
    run = lq.simulate(plant, 1, 1, SPAN, **RUN)
    for dimension in ("time", "state", "input"):
        with pytest.raises(ValueError, match="Select with a list"):
            lq.time_response(run.isel({dimension: 0}))


def test_a_part_of_a_factor_policy_is_refused_with_a_remedy():
    plant, options = lq.Plant(0, 1), {"t_span": SPAN, "factor": lq.Factor(0, 1, 0)}
    policy = lq.finite_horizon(plant, 1, 1, **options)
    with pytest.raises(TypeError, match="K must not have a factor dimension"):
        lq.simulate(plant, policy.K[0], 1, **options, **RUN)
    single = policy.sel(factor=[0])
    with pytest.raises(ValueError, match="single factor value"):
        lq.simulate(plant, single, 1, **options, **RUN)
    lq.simulate(plant, single.squeeze("factor"), 1, **options, **RUN)


def test_an_error_in_a_function_says_which_one_and_where():
    options = {"R": 1, "t_span": SPAN, "factor": FACTORS["regimes"]}
    with pytest.raises(IndexError, match=r"Raised by Q\(t=[\d.]+, y=1\)"):
        lq.finite_horizon(lq.Plant(0, 1), lambda t, y: [1][y], **options)
    with pytest.raises(TypeError, match=r"Raised by A\(t=[\d.]+\).*takes \(t, y\)"):
        lq.finite_horizon(lq.Plant(lambda y: [1, 2][y], 1), 1, **options)
