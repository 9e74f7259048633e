"""Error against cost for the Lie series and Milstein's scheme, on two nonlinear equations."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import riccati_sde as rs

INERTIA = np.array([1, 2, 4])
rigid_body = rs.SDE(
    lambda t, y: np.cross(y, y / INERTIA),
    [lambda t, y: np.cross(y, [1, 0, 0]), lambda t, y: np.cross(y, [0, 1, 0])],
    calculus="stratonovich",
)
double_well = rs.SDE(lambda t, y: y - y * y * y, lambda t, y: 0.5 * y, calculus="stratonovich")
problems = {
    "Rigid body, two noises": (rigid_body, [0.6, 0, 0.8]),
    "Double well, one noise": (double_well, 0.5),
}
is_quick = "--quick" in sys.argv

figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for ax, (name, problem) in zip(axes, problems.items(), strict=True):
    steps = [16, 32] if is_quick else [16, 32, 64, 128, 256]
    options = {"steps": steps, "paths": 100 if is_quick else 4000, "seed": 1}
    study = rs.compare(*problem, (0, 1), methods=["milstein", "lie"], **options)
    error, step = (float(a[0, -1] / a[1, -1]) for a in (study.error, study.seconds))
    print(f"{name}: Milstein has {error:.1f} times the error, in {step:.2f} times the time.")
    rs.plot.work_precision(study, ax).set_title(name)
figure.savefig("lie_and_milstein.png", dpi=100)
