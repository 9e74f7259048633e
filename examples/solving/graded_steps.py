"""With tol, the steps follow the problem: here a fast decay with a short pulse of forcing."""

import matplotlib.pyplot as plt
import numpy as np

import riccati_sde as rs


def pulse(t):
    return np.exp(-(((t - 6.1) / 0.02) ** 2)) / (0.02 * np.sqrt(np.pi))


equations = {
    "without noise": rs.LinearSDE(-1, drift_offset=pulse),
    "with noise": rs.LinearSDE(-1, [0.4], drift_offset=pulse, calculus="ito"),
}
figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
for (name, equation), tol in zip(equations.items(), (1e-8, 1e-4), strict=True):
    run = rs.solve(equation, 1, (0, 10), tol=tol, seed=1)
    print(f"{name}: {run.steps} steps of {run.method}, error about {run.estimated_error:.0e}")
    top.semilogy(run.time, run.y[0], ".-", ms=4, label=f"{name}: {run.method}")
    bottom.stairs(np.diff(run.time), run.time, baseline=None)
top.set(ylabel="y")
top.legend()
bottom.set(xlabel="time", ylabel="step size", yscale="log")
figure.savefig("graded_steps.png", dpi=100)
