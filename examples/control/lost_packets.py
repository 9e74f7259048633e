"""A pendulum that is balanced over a network. A command that is lost applies no torque."""

import control
import matplotlib.pyplot as plt
import numpy as np

import riccati_sde as rs

dt, Q, R = 0.05, np.diag([100, 1]), 0.01
sampled = rs.lq.Plant([[0, 1], [20, 0]], [0, 1]).sample(dt)
A, B = sampled.A, sampled.B
threshold = 1 - 1 / np.abs(np.linalg.eigvals(A)).max() ** 2
usual = control.dlqr(A, B, Q, R)[0]
print(f"A gain exists if more than {threshold:.1%} of the packets arrive.")


def network(p):
    """A packet that arrives with probability p is its mean, plus a noise of its variance."""
    noise = np.sqrt(p * (1 - p)) * B
    return rs.lq.Plant(A, p * B, control_noise=[noise], dt=dt, states=["angle", "rate"])


designs = {
    "control.dlqr": lambda plant: usual,
    "rs.lq.lqr": lambda plant: rs.lq.lqr(plant, Q, R)[0],
}
shares, arriving = np.linspace(threshold + 1e-3, 0.7, 30), 0.38
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for (name, design), color in zip(designs.items(), ["C3", "C0"], strict=True):
    rates = [rs.lq.mean_square_rate(plant, design(plant)) for plant in map(network, shares)]
    left.plot(shares, rates, color, label=name)

    plant = network(arriving)
    exact = rs.lq.moments(plant, K := design(plant), [0.1, 0], (0, 4))
    angle = exact.sel(state="angle", state_col="angle")
    right.semilogy(angle.time, np.sqrt(angle.x_covariance + angle.x_mean**2), color)
    print(f"{name}: rate {rs.lq.mean_square_rate(plant, K):+.2f} per second at {arriving:.0%}")

left.axhline(0, color="0.5", linewidth=0.8)
left.axvline(threshold, color="0.5", linestyle=":", label="no gain exists below")
left.set(title="Mean-square rate", xlabel="Share of packets that arrive", ylabel="Rate [1/s]")
left.legend()
right.set(
    title=f"Root mean square, {arriving:.0%} arriving", xlabel="Time [s]", ylabel="Angle [rad]"
)
figure.savefig("lq_lost_packets.png", dpi=100)
