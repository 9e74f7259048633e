"""A car follows a table of speeds, and a gust hits it for a tenth of a second."""

import matplotlib.pyplot as plt
import numpy as np

import riccati_sde as rs

# Seconds and metres a second, as a test cycle lists them.
cycle = rs.Curve([0, 8, 20, 26, 34, 44, 52, 60], [0, 12, 12, 6, 6, 18, 18, 0])
gust = rs.Curve([0, 30, 30.1], [0.01, 10, 0.01], "hold")
car = rs.lq.Plant(-0.05, 1, control_noise=[0.15], disturbance=gust, states=["speed"])
cost = {"Q": 1, "R": 2, "reference": cycle, "t_span": (0, 60)}

policy = rs.lq.finite_horizon(car, **cost)
times = np.linspace(0, 60, 601)
exact = rs.lq.moments(car, policy, 0, times=times, **cost)
run = rs.lq.simulate(car, policy, 0, steps=times, paths=2000, seed=1, **cost)

print(f"design:     {policy.value_constant[0]:.2f}")
print(f"moments:    {exact.cost:.2f}")
print(f"simulation: {run.cost.mean():.2f} +- {run.cost.std() / np.sqrt(run.cost.size):.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(times, run.x[:20, :, 0].T, "C0", linewidth=0.6, alpha=0.5)
left.plot(cycle.times, cycle.values, "k--", label="cycle")
left.set(xlabel="Time [s]", ylabel="Speed [m/s]", title="20 paths")
left.legend()
right.plot(times, run.x.var("path"), "C0", linewidth=2.5, alpha=0.4, label="simulated")
right.plot(times, exact.x_covariance[:, 0, 0], "k", linewidth=0.8, label="exact")
right.set(xlabel="Time [s]", ylabel="Variance of the speed", title="The gust at 30 s")
right.legend()
figure.savefig("drive_cycle.png", dpi=100)
