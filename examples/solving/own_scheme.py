"""Enter a scheme of your own in a comparison: here Heun's, on a linear Stratonovich equation."""

import numpy as np

import riccati_sde as rs

a = np.array([[[0.5, 0.5], [0, 1]], [[0, 1], [-0.5, -0.255]], [[1, 1], [1, 0.5]]])
equation = rs.LinearSDE(a[0], a[1:], calculus="stratonovich")


def heun(t, h, y, integrals):
    M = h * a[0] + np.einsum("pi,irc->prc", integrals.W, a[1:])
    change = np.einsum("prc,pc->pr", M, y)
    return y + change + np.einsum("prc,pc->pr", M, change) / 2


methods = [("Heun", heun), ("magnus", 0.5), ("magnus-sharp", 1), ("magnus-sharp", 1.5)]
steps = [16, 32, 64, 128]
study = rs.compare(
    equation, [0.5, 1], (0, 1), methods=methods, steps=steps, paths=2000, seed=1, error="median"
)
print(study.error.to_pandas().assign(order=study.fitted_order))
rs.plot.convergence(study).figure.savefig("own_scheme.png", dpi=100)
