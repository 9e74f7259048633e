"""Fewer, deeper steps: magnus-deep beside magnus-sharp and Runge-Kutta on the same paths."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import riccati_sde as rs

A, C = np.array([[0, 1], [-1, -0.5]]), np.array([[0, 0], [0.8, 0.3]])
drift = rs.RiccatiField(A=-np.eye(2), B=A, C=A.T, D=np.eye(2))
equation = rs.RiccatiSDE(drift, [rs.RiccatiField(B=C, C=C.T)], calculus="stratonovich")

study = rs.compare(
    equation,
    np.eye(2),
    (0, 1),
    methods=["runge-kutta", "magnus-sharp", "magnus-deep"],
    steps=[8, 16, 32, 64],
    paths=500 if "--quick" in sys.argv else 20_000,
    seed=1,
    error="median",
)
print(study.error.to_pandas())

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
rs.plot.convergence(study, left)
rs.plot.work_precision(study, right)
figure.savefig("deep_steps.png", dpi=100)
