"""The sample covariance of an ensemble Kalman-Bucy filter with N + 1 members.

dP = (AP + PA' + R - PSP) dt + (P^1/2 dW G^1/2 + G^1/2 dW' P^1/2) / sqrt(N), with G = R + PSP.
Any factors serve for the two roots. As N grows, P tends to the Kalman filter's covariance.
"""

import sys
from functools import partial

import matplotlib.pyplot as plt
import numpy as np

import riccati_sde as rs

A, R, S = np.array([[0, 1], [-1, -0.2]]), np.diag([0.1, 1]), np.diag([1.0, 0])


def drift(t, P):
    return A @ P + P @ A.T + R - P @ S @ P


def noise(members, i, j, t, P):
    left, right = np.linalg.cholesky(P)[:, :, i], np.linalg.cholesky(R + P @ S @ P)[:, :, j]
    half = left[:, :, None] * right[:, None, :] / np.sqrt(members)
    return half + half.mT


kalman = rs.RiccatiSDE(rs.RiccatiField(A=-S, B=A, C=A.T, D=R))
limit = rs.solve(kalman, np.eye(2), (0, 4), steps=200).u[0, :, 0, 0]
paths = 50 if "--quick" in sys.argv else 1000

figure, axes = plt.subplots(1, 2, sharey=True, figsize=(10, 3.8), layout="constrained")
for ax, members in zip(axes, (5, 50), strict=True):
    noises = [partial(noise, members, i, j) for i in range(2) for j in range(2)]
    equation = rs.SDE(drift, noises, calculus="ito", domain="positive")
    run = rs.solve(equation, np.eye(2), (0, 4), steps=400, paths=paths, seed=1)
    mean = run.y[:, -1, 0, 0].mean()
    print(f"N = {members}: mean variance {mean:.3f}, where Kalman's is {limit[-1]:.3f}")
    rs.plot.paths(run, ax, entry=(0, 0), samples=3).set(title=f"N = {members}", ylim=(0, 2.5))
    ax.plot(limit.time, limit, "k--", label="Kalman")
    ax.legend()
figure.savefig("ensemble_kalman.png", dpi=100)
