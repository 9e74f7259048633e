from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from problems import D0, LINEAR, PRICE, RICCATI, TANGENT, Y0, quietly

import riccati_sde as rs

RESULTS = {
    "riccati": lambda: rs.solve(RICCATI, np.eye(2), (0, 2), steps=8, paths=50, seed=2**100),
    "no noise": lambda: rs.solve(TANGENT, np.eye(2), (0, 2), steps=4),
    "tolerance": lambda: rs.solve(LINEAR, Y0, (0, 1), tol=0.1, save="end"),
    "observed": lambda: rs.solve(PRICE, 1, (0, 1), noise=rs.ObservedPath([0, 1], [0, 1])),
    "complex": lambda: rs.solve(rs.LinearSDE(1j * D0, diffusion_offsets=Y0), Y0, (0, 1), steps=4),
    "comparison": lambda: rs.compare(
        LINEAR, Y0, (0, 1), methods=["magnus", "neumann"], steps=[4, 8]
    ),
}


@pytest.mark.parametrize("store", ["netcdf4", "zarr"])
@pytest.mark.parametrize("name", RESULTS)
def test_round_trip(name, store, tmp_path):
    result, path = quietly(RESULTS[name]), tmp_path / "result"
    options = {"auto_complex": True} if (name, store) == ("complex", "netcdf4") else {}
    if store == "zarr":
        result.to_zarr(path)
    else:
        result.to_netcdf(path, **options)
    xr.testing.assert_identical(xr.load_dataset(path, engine=store, **options), result)


def test_a_result_of_format_1_opens_plots_and_replays():
    stored = xr.load_dataset(Path(__file__).parent / "data" / "solve_format_1.nc")
    options = {"steps": stored.steps, "paths": stored.sizes["path"], "seed": stored.seed}
    replayed = quietly(rs.solve, RICCATI, np.eye(2), (0, 2), method=stored.method, **options)
    xr.testing.assert_allclose(replayed[list(stored)], stored, rtol=1e-9)
    assert set(stored.attrs) <= set(replayed.attrs)
    assert rs.plot.paths(stored).get_ylabel() == "u[0, 0]"
