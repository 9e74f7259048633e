"""The mean and the variance of ten million paths, a chunk at a time. It needs the extra "dask"."""

import dask
import numpy as np

import riccati_sde as rs

price = rs.LinearSDE(0.03, [0.2], calculus="ito")
lazy = rs.solve(price, 100, (0, 1), steps=12, paths=10**7, seed=1, chunks=100_000).y
mean, variance = dask.compute(lazy.mean("path"), lazy.var("path"))

exact_mean = 100 * np.exp(0.03)
print(f"Mean at t = 1:     {mean.sel(time=1):.3f}, exactly {exact_mean:.3f}")
print(
    f"Variance at t = 1: {variance.sel(time=1):.1f}, exactly {exact_mean**2 * np.expm1(0.04):.1f}"
)
