"""A plant whose stability drifts at random, under a gain that watches it and one that does not."""

import matplotlib.pyplot as plt
import numpy as np

import riccati_sde as rs

# The damping is 0.2 - y, where y reverts to zero and shares a noise with the plant.
factor = rs.Factor(lambda t, y: -0.5 * y, [0.4, 0.8], start=0)
plant = rs.lq.Plant(lambda t, y: [[0, 1], [-1, y - 0.2]], [0, 1], state_noise=[[[0, 0], [0.3, 0]]])
x0 = np.array([1, 0])
cost = {"Q": np.eye(2), "R": 1, "t_span": (0, 3), "factor": factor}

policy = rs.lq.finite_horizon(plant, **cost)
frozen = policy.sel(factor=0, drop=True)
print(f"least expected cost:  {x0 @ frozen.P[0].values @ x0:.3f}")
for name, law in {"gain follows y": policy, "gain fixed at y = 0": frozen}.items():
    run = rs.lq.simulate(plant, law, x0, steps=60, paths=2000, seed=1, save="end", **cost)
    print(f"{name + ':':21} {run.cost.mean():.3f} +- {run.cost.std() / np.sqrt(2000):.3f}")

run = rs.lq.simulate(plant, policy, x0, steps=150, paths=4, seed=1, **cost)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
gain = policy.K.isel(input=0, state=1, drop=True).sel(factor=slice(-2.5, 2.5))
gain.plot.contourf(ax=left, x="time", levels=14, cbar_kwargs={"label": "Gain on the speed"})
left.plot(run.time, run.y.T, "w", linewidth=0.8)
left.set(xlabel="Time", ylabel="Factor y", title="The policy, and four paths of y")
for t in (0, 2, 2.5):
    martingale = policy.martingale.isel(noise=0, state=1, state_col=1).sel(factor=gain.factor)
    right.plot(gain.factor, martingale.sel(time=t, method="nearest"), label=f"t = {t}")
right.set(xlabel="Factor y", title="Martingale part of P[1, 1]")
right.legend()
figure.savefig("lq_random_coefficients.png", dpi=100)
