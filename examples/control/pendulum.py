"""A balancing cart whose motor is noisy: the usual regulator fails in mean square, ours does not.

The motor delivers the commanded force with an error in proportion to it.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

import riccati_sde as rs

# A 0.5 kg cart carries a 0.2 kg mass on a light rod of 0.6 m.
cart, mass, length, gravity = 0.5, 0.2, 0.6, 9.81
A = np.zeros((4, 4))
A[0, 1] = A[2, 3] = 1
A[1, 2], A[3, 2] = -mass * gravity / cart, (cart + mass) * gravity / (cart * length)
B = np.array([[0], [1 / cart], [0], [-1 / (cart * length)]])
states = ["position", "speed", "angle", "rate"]
system = control.ss(A, B, np.eye(4), 0, states=states, inputs="force")

plant = rs.lq.Plant.from_control(system, control_noise=[0.22 * B])
Q, R = np.diag([10, 1, 100, 1]), 0.02
gains = {"control.lqr": control.lqr(system, Q, R)[0], "rs.lq.lqr": rs.lq.lqr(plant, Q, R)[0]}

x0, t_span, paths = [0, 0, 0.05, 0], (0, 2), 4000
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for (name, K), color in zip(gains.items(), ["C3", "C0"], strict=True):
    exact = rs.lq.moments(plant, K, x0, t_span).sel(state="angle", state_col="angle")
    left.semilogy(exact.time, np.sqrt(exact.x_covariance + exact.x_mean**2), color, label=name)

    saved = np.linspace(*t_span, 257)
    run = rs.lq.simulate(plant, K, x0, t_span, steps=1024, paths=paths, seed=1, save=saved)
    peaks = np.sort(abs(run.u).max(["time", "input"]))[::-1]
    right.loglog(peaks, np.arange(1, paths + 1) / paths, color)
    rate = rs.lq.mean_square_rate(plant, K)
    print(f"{name}: mean-square rate {rate:+.2f} per second, largest force {peaks[0]:.0f} N")

left.set(title="Root mean square, exact", xlabel="Time [s]", ylabel="Angle [rad]")
left.legend()
right.set(title="Peak force, simulated", xlabel="Force [N]", ylabel="Share of paths above")
figure.savefig("lq_pendulum.png", dpi=100)
