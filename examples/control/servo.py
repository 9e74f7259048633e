"""A servo in SI units, from a StateSpace to a gain with integral action.

A motor turns a load through a flexible shaft, against a steady load torque and gusts. Its
amplifier errs in proportion to the command.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

import riccati_sde as rs

motor, load, stiffness, damping = 2e-4, 1e-3, 400.0, 2e-3  # kg m^2, kg m^2, N m/rad, N m s/rad
torque_constant, lag = 0.5, 2e-4  # N m/A, s
shaft = np.array([0, -damping, stiffness, damping, 0])
A = np.array(
    [
        [0, 1, 0, 0, 0],
        shaft / load,
        [0, -1, 0, 1, 0],
        (torque_constant * np.eye(5)[4] - shaft) / motor,
        [0, 0, 0, 0, -1 / lag],
    ]
)
B, C = np.eye(5)[:, 4:] / lag, np.eye(5)[:1]
states = ["angle", "speed", "twist", "motor speed", "current"]
system = control.ss(A, B, C, 0, states=states, inputs="command")
Q, R = np.diag([1e6, 1, 0, 0, 0, 1e10]), 1e-2


def servo(level):
    """The amplifier's error is white, with this root intensity in sqrt(s) for each ampere."""
    gusts, steady = np.diag([0, 1e-5 / load**2, 0, 0, 0]), [0, -0.2 / load, 0, 0, 0]
    return rs.lq.Plant.from_control(
        system, control_noise=[level * B], disturbance=gusts, drift_offset=steady
    )


usual = control.lqr(system, Q, R, integral_action=C)[0]
designs = {
    "control.lqr": lambda plant: usual,
    "rs.lq.lqr": lambda plant: rs.lq.lqr(plant, Q, R, integral_action=C)[0],
}
edge = rs.lq.noise_margin(servo(1).with_integral_action(C), usual)
levels = edge * np.union1d(np.linspace(0.3, 1.5, 20), 1 - np.geomspace(1e-3, 0.05, 6))
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for (name, design), color in zip(designs.items(), ["C3", "C0"], strict=True):
    margins, spreads = [], []
    for plant in map(servo, levels):
        K, extended = design(plant), plant.with_integral_action(C)
        margins.append(rs.lq.noise_margin(extended, K))
        if margins[-1] > 1:
            settled = rs.lq.stationary(extended, K).sel(state="angle", state_col="angle")
            spreads.append(1e3 * np.sqrt(settled.x_covariance.item()))
    left.plot(levels, margins, color, label=name)
    right.semilogy(levels[: len(spreads)], spreads, color)
    print(
        f"{name}: margin {margins[-1]:.2f} at the most noise, mean error "
        f"{abs(settled.x_mean.item()):.0e} rad"
    )

left.axhline(1, color="0.5", linewidth=0.8)
left.set(title="Noise margin; unstable below 1", xlabel="Amplifier noise [√s]", ylabel="Factor")
left.legend()
right.set(
    title="Stationary spread of the angle", xlabel="Amplifier noise [√s]", ylabel="Deviation [mrad]"
)
figure.savefig("lq_servo.png", dpi=100)
