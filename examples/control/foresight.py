"""What is it worth to know the noise in advance? A tracking problem, path by path."""

import matplotlib.pyplot as plt
import numpy as np

import riccati_sde as rs

# A mass on a spring of fluctuating stiffness, pushed by gusts, is to follow a ramp.
plant = rs.lq.Plant(
    [[0, 1], [-1, -0.2]],
    [0, 1],
    state_noise=[[[0, 0], [0.6, 0]]],
    additive_noise=[None, [0, 0.4]],
    states=["position", "speed"],
)
x0 = [0, 0]
cost = {"Q": np.diag([10, 0]), "R": 0.5, "reference": lambda t: [t / 4, 0], "t_span": (0, 4)}

policy = rs.lq.finite_horizon(plant, **cost)
run = rs.lq.simulate(plant, policy, x0, steps=512, paths=2000, seed=1, **cost)
same_noise = rs.ObservedPath(run.time, run.W)
bound = rs.lq.foresight_cost(plant, x0=x0, noise=same_noise, steps=128, **cost)

print(f"best feedback, exact:     {policy.value_constant[0]:.3f}")
for name, costs in {"best feedback, simulated": run.cost, "with foresight": bound.cost}.items():
    print(f"{name + ':':25} {costs.mean():.3f} +- {costs.std() / np.sqrt(costs.size):.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(run.time, run.x.sel(state="position")[:40].T, "C0", linewidth=0.6, alpha=0.5)
left.plot(run.time, run.time / 4, "k--", label="reference")
left.set(xlabel="Time", ylabel="Position", title="The best feedback, on 40 paths")
left.legend()
right.plot(run.cost, bound.cost, ".", markersize=2)
right.axline((0, 0), (1, 1), color="k", linewidth=0.8)
right.set(xlabel="Cost of the best feedback", ylabel="Cost with foresight", title="Path by path")
figure.savefig("lq_foresight.png", dpi=100)
