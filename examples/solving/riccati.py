"""The Riccati equation of Lord, Malham and Wiese: du = (u A u + u C + D) dt + D1 dW1 + D2 dW2."""

import numpy as np

import riccati_sde as rs

drift = rs.RiccatiField(A=[[-1, 1], [-0.5, -1]], C=[[-0.5, 0], [-1, -1]], D=[[0.5, 0.5], [0, 1]])
noises = [rs.RiccatiField(D=[[0, 1], [-0.5, -0.255]]), rs.RiccatiField(D=[[1, 1], [1, 0.5]])]
equation = rs.RiccatiSDE(drift, noises)
print(rs.analyze(equation))

print(
    "Solving. The first run compiles for some 10 s, and a few paths will meet a pole.", flush=True
)
result = rs.solve(equation, np.eye(2), (0, 1), steps=128, paths=10_000, seed=1)

print("\nQuantiles of u at t = 1:")
print(result.u.sel(time=1).quantile([0.05, 0.5, 0.95], "path").to_series().unstack(0).round(3))

rs.plot.paths(result, entry=(0, 0)).figure.savefig("riccati.png", dpi=100)
print("\nSaved riccati.png")
