"""Two stiff equations, on steps that are far too long for an explicit method.

Van der Pol's oscillator creeps and then jumps, and a little noise shifts the time of each jump. In
the Allen-Cahn equation on a ring, noise at each point makes patches of +1 and -1, which then merge.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import riccati_sde as rs

POINTS, MU = 64, 100
paths = 3 if "--quick" in sys.argv else 100


def van_der_pol(t, y):
    return np.stack([y[:, 1], MU * (1 - y[:, 0] ** 2) * y[:, 1] - y[:, 0]], axis=1)


def allen_cahn(t, u):
    curvature = np.roll(u, 1, axis=1) - 2 * u + np.roll(u, -1, axis=1)
    return 6 * curvature + u - u**3


oscillator = rs.SDE(van_der_pol, [[0, 1.5]])
swings = rs.solve(oscillator, [2, 0], (0, 200), steps=2000, paths=paths, seed=1)
field = rs.SDE(allen_cahn, diagonal=0.3)
patches = rs.solve(field, np.full(POINTS, 0.0), (0, 60), steps=500, paths=paths, seed=2)
for name, run in (("Van der Pol", swings), ("Allen-Cahn", patches)):
    print(f"{name}: {run.method}, mean square at the end {float((run.y[:, -1] ** 2).mean()):.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.plot(swings.time, swings.y[:3, :, 0].T, linewidth=1)
left.set(title="Van der Pol, three paths", xlabel="time", ylabel="position")
image = right.pcolormesh(
    patches.time, range(POINTS), patches.y[0].T, cmap="RdBu_r", clim=(-1.3, 1.3)
)
right.set(title="Allen-Cahn, one path", xlabel="time", ylabel="point on the ring")
figure.colorbar(image, label="u")
figure.savefig("stiff_fields.png", dpi=100)
