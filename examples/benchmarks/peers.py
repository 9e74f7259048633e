"""Other libraries, each set up for speed: float64, compiled, batched, on every core.

Each peer has `end(problem, W, H, A)`, which solves on given noise so that its error can be
measured, and `seconds(problem, steps, paths)`, which times it with its own fastest noise.
"""

import os

CORES = os.cpu_count()

os.environ["XLA_FLAGS"] = (
    os.environ.get("XLA_FLAGS", "") + f" --xla_force_host_platform_device_count={CORES}"
)

import diffrax  # noqa: E402
import equinox  # noqa: E402
import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import sdeint  # noqa: E402
import torch  # noqa: E402
import torchsde  # noqa: E402
from timing import best_time  # noqa: E402

jax.config.update("jax_enable_x64", True)


class _GivenNoise(diffrax.AbstractBrownianPath):
    W: jax.Array
    H: jax.Array
    levy_area: type = equinox.field(static=True, default=diffrax.SpaceTimeLevyArea)
    t0, t1 = 0.0, 1.0

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        n = jnp.round(t0 * len(self.W)).astype(int)
        return self.levy_area(dt=t1 - t0, W=self.W[n], H=self.H[n]) if use_levy else self.W[n]


def _elementwise_product(a, b):
    """For tiny matrices, XLA fuses this and beats its own batched product."""
    return sum(a[:, k, None] * b[None, k, :] for k in range(len(b)))


class Diffrax:
    """With `on_devices`, pmap spreads the paths over the cores; otherwise XLA's threads do."""

    def __init__(self, solver, order, on_devices=True):
        self.name = f"diffrax {solver}, {'pmap' if on_devices else 'jit'}"
        self.order, self._solver, self._on_devices = order, getattr(diffrax, solver)(), on_devices

    def _solve(self, problem, noise, steps):
        product = _elementwise_product if len(problem.initial) <= 4 else jnp.matmul
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, u, args: problem.drift(u, product)),
            diffrax.ControlTerm(
                lambda t, u, args: jnp.stack(problem.diffusions(u, product), axis=-1), noise
            ),
        )
        start = jnp.asarray(problem.initial)
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": steps + 1, "throw": False}
        return diffrax.diffeqsolve(terms, self._solver, 0.0, 1.0, 1 / steps, start, **options).ys[0]

    def end(self, problem, W, H, A):
        def one_path(W, H):
            return self._solve(problem, _GivenNoise(W, H), len(W))

        return np.asarray(jax.jit(jax.vmap(one_path))(W, H))

    def seconds(self, problem, steps, paths):
        needs_H = isinstance(self._solver, diffrax.AbstractSRK)
        kind = diffrax.SpaceTimeLevyArea if needs_H else diffrax.BrownianIncrement

        def one_path(key):
            noise = diffrax.UnsafeBrownianPath((problem.noises,), key, levy_area=kind)
            return self._solve(problem, noise, steps)

        keys, batch = jax.random.split(jax.random.key(0), paths), jax.vmap(one_path)
        if not self._on_devices:
            solve = jax.jit(batch)
            return best_time(lambda: solve(keys).block_until_ready(), patience=2)
        # A device for each core, with all its paths at once or in batches that fit the cache.
        cached = min(paths // CORES, max(8, 4096 // problem.initial.size))
        layouts = jax.pmap(batch), jax.pmap(lambda k: jax.lax.map(one_path, k, batch_size=cached))
        keys = keys.reshape(CORES, -1)
        return min(best_time(lambda f=f: f(keys).block_until_ready(), patience=2) for f in layouts)


class _TorchEquation:
    noise_type, sde_type = "general", "stratonovich"

    def __init__(self, problem):
        drift, diffusions = problem.equation.drift, np.array(problem.equation.diffusions)
        self._drift, self._diffusions = torch.tensor(drift.T), torch.tensor(diffusions.T)

    def f(self, t, y):
        return y @ self._drift

    def g(self, t, y):
        return (y @ self._diffusions.flatten(1)).reshape(*y.shape, -1)


class _TorchNoise(torchsde.BaseBrownian):
    """Given increments, or fresh ones. Both are much faster than torchsde's BrownianInterval."""

    dtype, device, levy_area_approximation, shape = torch.float64, "cpu", "space-time", None

    def __init__(self, shape, W=None, H=None):
        self.shape, self._W, self._H = shape, W, H

    def __call__(self, ta, tb=None, return_U=False, return_A=False):
        h = float(tb - ta)

        def noise(given, variance):
            if given is None:
                return torch.randn(self.shape, dtype=self.dtype) * variance**0.5
            return given[:, min(round(float(ta) * given.shape[1]), given.shape[1] - 1)]

        W = noise(self._W, h)
        return (W, h * (W / 2 + noise(self._H, h / 12))) if return_U else W

    def __repr__(self):
        return "noise"


class Torchsde:
    """`equation` makes torchsde's form of a problem; by default that of a linear one."""

    def __init__(self, solver="heun", order=0.5, equation=_TorchEquation):
        self.name, self.order = f"torchsde {solver}", order
        self._solver, self._equation = solver, equation

    def _solve(self, problem, noise, steps):
        start = torch.tensor(problem.initial.T).repeat(noise.shape[0], 1)
        times, equation = torch.tensor([0.0, 1.0], dtype=noise.dtype), self._equation(problem)
        with torch.inference_mode():
            ends = torchsde.sdeint(equation, start, times, noise, self._solver, dt=1 / steps)
        return ends[-1].numpy()

    def end(self, problem, W, H, A):
        noise = _TorchNoise((len(W), problem.noises), torch.tensor(W), torch.tensor(H))
        return self._solve(problem, noise, W.shape[1])[..., None]

    def seconds(self, problem, steps, paths):
        return best_time(
            lambda: self._solve(problem, _TorchNoise((paths, problem.noises)), steps), 2
        )


class Sdeint:
    """For linear problems. It takes one path at a time, so perfect use of the cores is assumed."""

    name, order = "sdeint stratSRS2", 1.0

    def _solve(self, problem, steps, **noise):
        drift, diffusions = problem.equation.drift, np.array(problem.equation.diffusions)
        fields = (lambda y, t: drift @ y), (lambda y, t: (diffusions @ y).T)
        return sdeint.stratSRS2(
            *fields, problem.initial[:, 0], np.linspace(0, 1, steps + 1), **noise
        )[-1]

    def end(self, problem, W, H, A):
        J = W[..., :, None] * W[..., None, :] / 2 + A
        ends = [self._solve(problem, len(w), dW=w, J=j) for w, j in zip(W, J, strict=True)]
        return np.array(ends)[..., None]

    def seconds(self, problem, steps, paths):
        return best_time(lambda: self._solve(problem, steps)) * paths / CORES
