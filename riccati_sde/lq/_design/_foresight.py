"""The cost of a controller that knows the noise in advance, from a Riccati SDE."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import Array, CoefficientLike, Seed, Span, as_span, result
from ..._engine import RunOptions, as_problem, run
from ..._numerics import LatestValues, SharedPart
from ..._report import LONG_STEPS, describe
from ...equations import RiccatiField, RiccatiSDE
from ...noise import ObservedPath
from .._model import ControlProblem, Dynamics, IllPosedError, Plant, as_plant, quadratic
from .._riccati import convexity, standard_form

_WORDING = {
    "poles": "{count} of {paths} paths have no lower bound on their cost, and hold -inf.",
    "long steps": LONG_STEPS + ".",
}


def foresight_cost(
    plant: Plant,
    Q: CoefficientLike,
    R: CoefficientLike,
    x0: ArrayLike,
    t_span: ArrayLike,
    *,
    terminal: CoefficientLike = None,
    N: CoefficientLike = None,
    reference: CoefficientLike = None,
    steps: int | None = None,
    paths: int | None = None,
    seed: Seed = None,
    noise: ObservedPath | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    r"""Return, path by path, the least cost of a controller that knows the whole noise path.

    No real controller does better on any path, so the mean is a lower bound on the expected
    cost. With F = A - sum C^2 / 2, the cost is x0'P x0, where P solves, backwards in time,

    .. math::

        -dP = \bigl(F'P + PF + Q - (PB + N) R^{-1} (PB + N)'\bigr)\, dt
              + \sum_i (C_i'P + P C_i) \circ dW_i

    Parameters
    ----------
    plant : Plant
        Without control noise, and without a factor.
    Q, R, terminal, N, reference
        The cost, as in `finite_horizon`. R must be positive definite.
    x0 : (n,) array
    t_span : (start, end)
    steps, paths, seed, threads, progress : optional
        As in `solve`. The noise is drawn from the end backwards, so a seed does not give the
        paths that it gives in `simulate`.
    noise : ObservedPath, optional
        In place of `seed`. ``ObservedPath(run.time, run.W)`` holds the paths of a simulation.

    Returns
    -------
    xarray.Dataset
        `cost` and `failed`, over path. With indefinite weights, the cost is -inf on paths where
        P meets a pole. The attributes are those of `solve`.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> plant = rs.lq.Plant(0, 1, state_noise=[0.5])
    >>> rs.lq.foresight_cost(plant, 1, 1, 1, (0, 1), steps=32, paths=100, seed=0).cost.shape
    (100,)
    """
    span = as_span(t_span)
    dynamics = Dynamics(as_plant(plant), span).with_noises(draws_disturbance=True)
    if dynamics.dt:
        raise ValueError(
            f"plant must be continuous in foresight_cost, got dt = {dynamics.dt:g}. Pass the model "
            "that it was sampled from."
        )
    problem = ControlProblem(dynamics, Q, R, N, terminal, reference)
    if not all(D.zero for D in problem.dynamics.D):
        raise ValueError(
            "plant must have no control_noise: a controller that knows the noise could use it to "
            "steer for nothing, so there is no useful bound."
        )
    z = np.append(dynamics.read_start(x0)[0], np.ones(problem.size - problem.n))
    if steps is None and noise is None:
        raise ValueError("Give steps (how many) or noise (an ObservedPath); got neither.")
    if noise is not None:
        if not isinstance(noise, ObservedPath):
            raise TypeError(
                f"noise must be an ObservedPath, got {type(noise).__name__}. For drawn paths, "
                "pass seed."
            )
        noise = ObservedPath(sum(span) - noise.times[::-1], -noise.W[:, ::-1])
    options = RunOptions(
        steps=steps, paths=paths, seed=seed, noise=noise, save="end", threads=threads,
        progress=progress,
    )  # fmt: skip
    model = as_problem(_reversed_equation(problem, span), problem.terminal(span[1]), span, options)
    signals = problem.signals(span, None)
    model = replace(model, source_signals=signals and signals.reflected(span))
    outcome = run(model, options)
    arrays = outcome.arrays
    cost = np.where(arrays["poles"] > 0, -np.inf, quadratic(arrays["values"][:, -1], z))
    variables = {"cost": ("path", cost), "failed": ("path", arrays["failed"])}
    return result(variables, {}, outcome.attrs, describe(outcome.remarks, _WORDING))


def _reversed_equation(problem: ControlProblem, span: Span) -> RiccatiSDE:
    blocks = LatestValues(partial(_blocks, problem, span))
    fields: list[Any] = [
        {
            letter: value[0] if problem.constant else SharedPart(blocks, partial(_block, i, letter))
            for letter, value in field.items()
        }
        for i, field in enumerate(blocks(np.array([sum(span) / 2])))
    ]
    drift, *diffusions = (RiccatiField(**field) for field in fields)
    return RiccatiSDE(drift, diffusions, calculus="stratonovich")


def _blocks(problem: ControlProblem, span: Span, reversed_times: Array) -> list[dict[str, Array]]:
    """Return the coefficients of the drift and of each diffusion, over the times."""
    times, size = (sum(span) - reversed_times).clip(*span), problem.size
    terms = problem.over(times)
    is_flat = convexity(terms, np.zeros((size, size))) <= 0
    if is_flat.any():
        t = times[is_flat.argmax()]
        raise IllPosedError(f"R must be positive definite, but is not at t = {t:.6g}.", t)
    (A, G, Q), noises = standard_form(terms), terms.noise[..., :size]
    A = A - (noises @ noises).sum(axis=1) / 2
    diffusions = [{"B": C.mT, "C": C} for C in noises.swapaxes(0, 1)]
    return [{"A": -G, "B": A.mT, "C": A, "D": Q}, *diffusions]


def _block(field: int, letter: str, blocks: list[dict[str, Array]]) -> Array:
    return blocks[field][letter]
