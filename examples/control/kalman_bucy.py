"""The error covariance of a Kalman-Bucy filter whose plant matrix is noisy, but measured.

The state follows dx = A x dt + F x o dW + G dV, and is seen through dz = H x dt + r^(1/2) dU.
Given the path of W the filter is linear, and its covariance solves the Riccati SDE

    dP = (AP + PA' + GG' - P H'H P / r) dt + (FP + PF') o dW.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

import riccati_sde as rs

A = np.array([[0, 1], [-4, -0.4]])
F = np.array([[0, 0], [1.5, 0]])  # The stiffness fluctuates.
G, H, r = np.array([[0], [1]]), np.array([[1, 0]]), 0.1

equation = rs.RiccatiSDE(
    rs.RiccatiField(A=-H.T @ H / r, B=A, C=A.T, D=G @ G.T),
    [rs.RiccatiField(B=F, C=F.T)],
    calculus="stratonovich",
)
run = rs.solve(equation, 0.01 * np.eye(2), (0, 8), steps=400, paths=1000, seed=1)
variance = run.u.isel(row=1, col=1)
steady = control.lqe(A, G, H, 1, r)[1][1, 1]

print(f"method: {run.method} of order {run.order}")
print(f"least eigenvalue of P on any path: {np.linalg.eigvalsh(run.u.values).min():.2g}")
print(f"error variance of the speed: {variance[:, -1].mean():.3f}, and {steady:.3f} without W")

figure, axes = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
low, median, high = variance.quantile([0.05, 0.5, 0.95], "path")
axes.fill_between(run.time, low, high, alpha=0.25, label="90% of paths")
axes.plot(run.time, median, label="median")
axes.plot(run.time, variance[0], "C1", linewidth=0.8, label="one path")
axes.axhline(steady, color="k", linestyle="--", label="control.lqe, without W")
axes.set(xlabel="Time", ylabel="Error variance of the speed")
axes.legend(ncols=2)
figure.savefig("kalman_bucy.png", dpi=100)
