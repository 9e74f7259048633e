"""A stochastic heat equation on the unit square, with 10,000 unknowns and three noises.

du = 0.02 Laplace(u) dt + sum_i g_i(x, y) u dW_i (Ito), with u = 0 on the boundary.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import riccati_sde as rs

side = 100
x, y = (np.mgrid[1 : side + 1, 1 : side + 1] / (side + 1)).reshape(2, -1)
second_difference = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
laplacian = (side + 1) ** 2 * sparse.kronsum(second_difference, second_difference)
shapes = [np.sin(2 * np.pi * x), np.sin(2 * np.pi * y), np.cos(3 * np.pi * (x + y))]
equation = rs.LinearSDE(0.02 * laplacian, [sparse.diags_array(g) for g in shapes], calculus="ito")

start = 16 * x * (1 - x) * y * (1 - y)
run = rs.solve(equation, start, (0, 1), steps=32, paths=3, seed=1, save="end")
print(run.method, "-", run.reason)
print("Heat left on each path:", (run.y.sum("state")[:, 0] / start.sum()).values.round(3))

figure, axes = plt.subplots(1, 3, figsize=(9, 2.8), layout="constrained")
for path, ax in enumerate(axes):
    field = run.y.values[path, 0].reshape(side, side).T
    figure.colorbar(ax.imshow(field, origin="lower", extent=(0, 1, 0, 1), vmin=0))
    ax.set_title(f"path {path}, t = 1")
figure.savefig("heat_equation.png", dpi=100)
