"""A levitated mass: the classical LQG controller diverges in mean square, and ours does not.

The magnet errs in proportion to its force, and the gauge in proportion to the gap.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

import riccati_sde as rs

system = control.ss([[0, 1], [1, 0]], [[0], [1]], [[1, 0]], 0, states=["gap", "speed"])
Q, R, W, V = np.eye(2), 0.01, np.diag([0, 1]), 1e-4


def noisy(level):
    plant = rs.lq.Plant.from_control(system, control_noise=[level * system.B], disturbance=W)
    return plant, rs.lq.Sensor(system.C, V, state_noise=[None, level * system.C])


K, L = control.lqr(system, Q, R)[0], control.lqe(system.A, np.eye(2), system.C, W, V)[0]
classical = control.ss(system.A - system.B @ K - L @ system.C, L, -K, 0)
plant, sensor = noisy(0.2)
laws = {"classical LQG": classical, "rs.lq.lqg": rs.lq.lqg(plant, sensor, Q, R)}

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for (name, law), color in zip(laws.items(), ["C3", "C0"], strict=True):
    exact = rs.lq.moments(plant, law, [0, 0], (0, 10), covariance=0.01 * Q, sensor=sensor)
    left.semilogy(exact.time, np.sqrt(exact.x_covariance[:, 0, 0]), color, label=name)
    rate, margin = (
        f(plant, law, sensor=sensor) for f in (rs.lq.mean_square_rate, rs.lq.noise_margin)
    )
    print(f"{name}: mean-square rate {rate:+.2f} per second, noise margin {margin:.2f}")

edge = 0.2 * rs.lq.noise_margin(plant, classical, sensor=sensor)
levels = edge * (1 - np.append(np.linspace(1, 0.3, 8), np.geomspace(0.2, 2e-3, 10)))
costs = [rs.lq.stationary(p, classical, Q=Q, R=R, sensor=s).cost for p, s in map(noisy, levels)]
right.semilogy(levels, costs, "C3")
levels = np.linspace(0, 0.24, 17)
right.semilogy(levels, [rs.lq.lqg(*noisy(level), Q, R).cost for level in levels], "C0")

left.set(title="Root mean square, noise level 0.2", xlabel="Time [s]", ylabel="Gap")
left.legend()
right.set(title="Stationary cost", xlabel="Noise level", ylabel="Cost per second")
figure.savefig("lq_output_feedback.png", dpi=100)
