"""An oscillator whose spring fluctuates: almost every path decays, yet its mean square grows."""

import matplotlib.pyplot as plt
import numpy as np

import riccati_sde as rs

A, C = np.array([[0, 1], [-1, -0.4]]), np.array([[0, 0], [1.0, 0]])
levels, chosen = np.linspace(0.1, 1.7, 9), 1.1


def equation(level):
    return rs.LinearSDE(A, [level * C])


def plant(level):
    return rs.lq.Plant(A, [0, 0], state_noise=[level * C])


def top_exponent(level):
    options = {"steps": 20_000, "paths": 32, "seed": 1, "count": 1}
    return rs.studies.lyapunov_exponents(equation(level), (0, 2000), **options).exponents.item()


def mean_square_rate(level):
    return rs.lq.mean_square_rate(plant(level)) / 2  # of the root mean square


print(f"Paths grow at {top_exponent(chosen):+.3f}, their rms at {mean_square_rate(chosen):+.3f}")
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.plot(levels, [*map(top_exponent, levels)], "o-", label="almost every path")
left.plot(levels, [*map(mean_square_rate, levels)], "s-", color="C3", label="root mean square")
left.axhline(0, color="0.5", linewidth=0.8)
left.axvline(chosen, color="0.5", linestyle=":")
left.set(xlabel="noise level", ylabel="growth rate")
left.legend()

run = rs.solve(equation(chosen), [1, 0], (0, 150), steps=1500, paths=30, seed=1)
exact = rs.lq.moments(plant(chosen), None, [1, 0], (0, 150))
square = np.trace(exact.x_covariance, axis1=1, axis2=2) + (exact.x_mean**2).sum("state")
right.semilogy(run.time, np.linalg.norm(run.y, axis=2).T, "C0", linewidth=0.5)
right.semilogy(exact.time, np.sqrt(square), "C3")
right.set(title=f"30 paths at the level {chosen}", xlabel="time", ylabel="|y|")
figure.savefig("lyapunov.png", dpi=100)
