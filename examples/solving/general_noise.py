"""Noises that do not commute, and an Ito equation that has no lift."""

import numpy as np

import riccati_sde as rs

# A body that spins about one axis and is shaken about the other two stays a rotation.
about_x, about_y, about_z = (np.cross(np.eye(3), axis) for axis in np.eye(3))
body = rs.LinearSDE(lambda t: (1 + t) * about_z, [about_x, about_y], calculus="stratonovich")
print(rs.analyze(body))
for method in ("auto", "neumann", "runge-kutta"):
    run = rs.solve(body, np.eye(3), (0, 2), steps=64, paths=1000, seed=1, method=method, save="end")
    R = run.y.values[:, 0]
    print(f"  {run.method:12}  largest entry of R'R - I: {abs(R.mT @ R - np.eye(3)).max():.0e}")

# dP = (A P + P A' + I - P P) dt + (C P + P C') dW
A, C = np.array([[0, 1], [-1, -0.5]]), np.array([[0, 0], [0.4, 0.2]])
drift = rs.RiccatiField(A=-np.eye(2), B=A, C=A.T, D=np.eye(2))
covariance = rs.RiccatiSDE(drift, [rs.RiccatiField(B=C, C=C.T)], calculus="ito")
run = rs.solve(covariance, np.eye(2), (0, 1), tol=1e-4, paths=1000, seed=1, save="end")
print(f"\n{run.method}, {run.steps} steps. {run.reason}")
print("Mean of P(1):", run.u.mean("path").values[0].round(3).tolist())
