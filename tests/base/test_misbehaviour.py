"""Labels, functions and machines that do not do what one expects."""

import json
import subprocess
import sys
from array import array

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from problems import D0, D1, D2, PRICE, RICCATI, Field, end_state
from scipy.integrate import odeint

import riccati_sde as rs
from riccati_sde._base import _limits

MASKED = np.ma.masked_values([[0], [0.3], [-999]], -999)


def test_dimensions_in_another_order_are_read_by_name():
    def flipped(a, dims=("col", "row")):
        return xr.DataArray(np.transpose(a), dims=dims)

    options = {"steps": 8, "seed": 1}
    np.testing.assert_array_equal(
        end_state(RICCATI, flipped(D0), **options), end_state(RICCATI, D0, **options)
    )
    stack = xr.DataArray([D1, D2], dims=("noise", "row", "col")).transpose("col", "noise", "row")
    named = rs.LinearSDE(
        lambda t: flipped(D0, ("state_col", "state")), stack, calculus="ito",
        diffusion_offsets=flipped(D0, ("state", "noise")),
    )  # fmt: skip
    plain = rs.LinearSDE(D0, [D1, D2], calculus="ito", diffusion_offsets=D0)
    np.testing.assert_allclose(
        *(end_state(e, [1, 2], **options) for e in (named, plain)), rtol=1e-12
    )


def test_labels_in_another_order_are_refused():
    table = pd.DataFrame(D0, ["a", "b"], ["a", "b"])
    for make in (
        lambda: rs.LinearSDE(table[["b", "a"]]),
        lambda: rs.LinearSDE(table, drift_offset=pd.Series({"b": 1, "a": 2})),
        lambda: rs.LinearSDE(table, table.iloc[::-1, ::-1], calculus="ito"),
        lambda: rs.RiccatiSDE(Field(B=table), [Field(D=table.iloc[::-1, ::-1])]),
        lambda: rs.solve(rs.LinearSDE(table), pd.Series({"b": 1, "a": 2}), (0, 1), steps=1),
        lambda: rs.LinearSDE([table.iloc[0], table.iloc[1, ::-1]]),
    ):
        with pytest.raises(ValueError, match=r"labels \['b', 'a'\].*order is \['a', 'b'\]"):
            make()


@pytest.mark.parametrize(
    "make",
    [
        lambda: rs.ObservedPath([0, 1, 2], [MASKED]),
        lambda: rs.ObservedPath([0, 1, 2], [0, 1, np.ma.masked]),
        lambda: rs.LinearSDE(np.eye(3), diffusion_offsets=MASKED.T),
        lambda: rs.solve(
            rs.LinearSDE(np.eye(3), drift_offset=lambda t: list(MASKED)), [0] * 3, (0, 1), steps=2
        ),
    ],
)
def test_a_mask_is_never_lost(make):
    with pytest.raises(ValueError, match="masked entries"):
        make()


@pytest.mark.parametrize(
    "buffer", [[0.0], [[0.0]], [np.zeros(1)], array("d", [0]), pd.Series([0.0])], ids=type
)
@pytest.mark.parametrize("options", [{"steps": 40}, {"tol": 1e-6}])
def test_a_function_may_fill_and_return_any_container(buffer, options):
    inner = buffer[0] if np.ndim(buffer) == 2 else buffer

    def forcing(t):
        inner[0] = np.cos(t)
        return buffer

    y = end_state(rs.LinearSDE(-1, drift_offset=forcing), 0, (0, 3), **options)
    assert y.item() == pytest.approx((np.cos(3) + np.sin(3) - np.exp(-3)) / 2, rel=1e-5)


def test_a_function_may_call_odeint():
    def drift(t):
        return odeint(lambda y, s: -y, 1.0, [0, t], rtol=1e-11, atol=1e-12)[-1, 0]

    y = end_state(rs.LinearSDE(drift), 1, tol=1e-6)
    assert y.item() == pytest.approx(np.exp(1 - np.exp(-1)), rel=1e-6)


def test_a_function_of_the_state_is_told_that_it_gets_the_time():
    for make in (lambda: rs.LinearSDE(lambda y: -y), lambda: rs.RiccatiSDE(Field(B=lambda u: -u))):
        with pytest.warns(rs.SolverWarning, match="called with the time") as caught:
            make()
        assert len(caught) == 1


@pytest.mark.parametrize(
    "labels",
    [
        pd.MultiIndex.from_product([["low", "high"], [1, 2]], names=["case", "time"]),
        pd.Index(["a", "ß", "$c", "d.e"]),
        pd.CategoricalIndex(list("abcd")),
        pd.period_range("2020", periods=4, freq="Y"),
    ],
    ids=lambda index: type(index).__name__,
)
@pytest.mark.filterwarnings(
    "ignore:The data type .* Zarr V3"
)  # xarray reads text at a fixed width.
def test_path_labels_go_through_netcdf_and_zarr_in_either_order(labels, tmp_path):
    result = rs.solve(
        PRICE, xr.DataArray(pd.Series([1.0, 2, 3, 4], labels), dims="path"), (0, 1), steps=2
    )
    for order in (("netcdf4", "zarr"), ("zarr", "netcdf4")):
        stored = result
        for engine in order:
            file = tmp_path / f"{order[0]}-{engine}"
            stored.to_zarr(file) if engine == "zarr" else stored.to_netcdf(file)
            stored = xr.load_dataset(file, engine=engine)
            xr.testing.assert_identical(stored, result)
    assert len(result.coords) == 1 + labels.nlevels


def test_labels_stay_text_in_a_picture(tmp_path):
    label = "$ spent, % of $ cap"
    result = rs.solve(rs.LinearSDE(-1), [1], (0, 1), steps=2).assign_coords(state=[label])
    study = rs.compare(PRICE, 1, (0, 1), methods=[(label, lambda t, h, y, noise: y)], steps=[1, 2])
    for ax in (rs.plot.paths(result), rs.plot.work_precision(study)):
        ax.figure.savefig(tmp_path / "picture.png")
        plt.close(ax.figure)
    assert (tmp_path / "picture.png").stat().st_size


@pytest.mark.skipif(sys.platform != "linux", reason="sets resource limits")
def test_sizes_past_the_limits_are_refused_under_a_cap_on_memory_and_time():
    code = """
import json, resource
import numpy as np, riccati_sde as rs
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 10**9,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
noises, messages = np.random.default_rng(0).standard_normal((3000, 2, 2)), []
for equation, start, options in [
    (rs.LinearSDE(None, noises, calculus="ito"), [1, 1], {}),
    (rs.LinearSDE(None, noises[:200], calculus="ito"), [1, 1], {"tol": 0.1, "steps": None}),
    (rs.LinearSDE(0, noises[:, 0, 0], calculus="ito"), 1, {"method": "runge-kutta"}),
    (rs.LinearSDE(0, [1], calculus="ito"), 1, {"paths": 10**7}),
    (rs.RiccatiSDE(rs.RiccatiField(B=1)), np.ones((1, 20000)), {}),
]:
    try:
        rs.solve(equation, start, (0, 1), **{"steps": 20, **options})
    except ValueError as error:
        messages.append(str(error))
print(json.dumps(messages))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    wanted = ["3,000 noises", "order=0.5", "27,000,000,000 terms", "chunks=", "size 20,001"]
    assert [a in b for a, b in zip(wanted, json.loads(done.stdout), strict=True)] == [True] * 5


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/a/b", "a/memory.max"), ("4:cpu,memory:/a", "memory/a/memory.limit_in_bytes")],
)
def test_the_limit_of_a_control_group_counts(line, file, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(line)
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("500000000\n")
    monkeypatch.setattr(_limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(_limits, "_GROUPS", tmp_path)
    with pytest.raises(ValueError, match=r"need 1\.7 GB, and this process may take 0\.5 GB"):
        rs.solve(PRICE, 1, (0, 1), steps=100, paths=10**6)
