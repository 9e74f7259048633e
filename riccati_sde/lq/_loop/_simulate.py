"""The closed loop on random paths."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import Array, CoefficientLike, Save, Seed, as_array, as_span, result
from ..._engine import QuadraticCost, RunOptions, as_problem, run
from ..._factors import Factor, Regimes
from ..._numerics import Coefficient
from ..._report import describe, path_coords, path_variables
from ...equations import LinearSDE
from ...noise import Brownian, ObservedPath
from .._model import Plant, Sensor
from ._factor_paths import FactorLoop
from ._feedback import Law
from ._loop import Loop
from ._samples import run_samples

# A mode that decays this much in one step has its cost summed with an error of about 1%.
_LONGEST_STEP = 0.5


def simulate(
    plant: Plant,
    K_or_policy: Law,
    x0: ArrayLike,
    t_span: ArrayLike,
    *,
    steps: int | ArrayLike | None = None,
    paths: int | None = None,
    seed: Seed = None,
    Q: CoefficientLike = None,
    R: CoefficientLike = None,
    N: CoefficientLike = None,
    terminal: CoefficientLike = None,
    reference: CoefficientLike = None,
    factor: Factor | Regimes | None = None,
    sensor: Sensor | None = None,
    tol: float | None = None,
    noise: Brownian | ObservedPath | None = None,
    method: str = "auto",
    order: float | None = None,
    save: Save = "all",
    chunks: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    r"""Run the plant under u = -Kx + feedforward, and sum the cost along each path.

    The feedback acts continuously; it is not held between steps. With e = x - reference,

    .. math::

        \text{cost} = \int (e'Qe + u'Ru + 2 e'Nu)\, dt + e(T)'\, \text{terminal}\, e(T)

    A discrete plant takes its own samples, with Gaussian w_i, and needs no `steps`. Its cost is the
    plain sum, and `W` is the running sum of sqrt(dt) w_i.

    Parameters
    ----------
    plant : Plant
    K_or_policy : (m, n) array, function, policy from `finite_horizon`, or None
        None is the open loop. A policy may have been loaded from netCDF or Zarr.
    x0 : (n,) array
        A DataArray with a `path` dimension gives each path its own start.
    t_span : (start, end)
    steps, paths, seed : optional
        As in `solve`.
    Q, R, N, terminal, reference : optional
        The cost, as in `finite_horizon`. A policy does not remember them.
    factor : Factor or Regimes, optional
        It is simulated with the plant. A `Factor` takes an explicit scheme of weak order 2.
        `Regimes` cut each step at the true times of their switches, which depend on the seed and
        the path alone. They add one Wiener process, the last, which gives the switches if the
        noise is an `ObservedPath`.
    sensor : Sensor, optional
        The law is then a design from `lqg`, whose estimate starts at the mean of `x0`, or a
        `control.StateSpace` from y to u, whose state starts at zero.
    tol, noise, method, order, save, chunks, threads, progress : optional
        As in `solve`. `tol` concerns x at the end; with weights, it also bounds the relative
        root-mean-square error of the cost, down to 1e-3; a pilot checks that up to 4,096 steps, and
        warns if those are far too few. A single step may give x exactly, so to see the way there,
        pass times in `save`. With a factor or a discrete plant there is no choice of `method` or
        `order`, and with a discrete plant no `tol`.

    Returns
    -------
    xarray.Dataset
        `x` (path, time, state), `u` (path, time, input), and `failed` (path); `W` (path, time,
        noise) if there is noise; `cost` (path), over the whole of `t_span`, if any weight is given;
        and the factor `y` (path, time) if there is one. With a sensor, a design adds `estimate`
        (path, time, state), and a StateSpace `controller` (path, time, controller_state). The
        noises of a disturbance follow the W_i, and those of a sensor's v follow them. The
        attributes are those of `solve`.

    Warns
    -----
    SolverWarning
        If paths failed, if the steps are too long for the fastest mode of the loop, or if the
        factor is likely to leave the range of the policy.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> plant = rs.lq.Plant(1, 1, control_noise=[0.3])
    >>> rs.lq.simulate(plant, 2, 1, (0, 1), steps=50, paths=100, seed=0, Q=1).x.shape
    (100, 51, 1)
    """
    span = as_span(t_span)
    loop = Loop(
        plant, K_or_policy, span, factor, Q, R, N, terminal, reference, sensor=sensor, is_drawn=True
    )
    dynamics, factor = loop.dynamics, loop.factor
    starts = dynamics.read_starts(x0)
    values = loop.widened(starts.values[..., 0])
    starts = replace(starts, values=values[..., None], given_shape=values.shape[1:])
    options = RunOptions(
        steps=steps, tol=tol, paths=paths, seed=seed, noise=noise, method=method, order=order,
        save=save, chunks=chunks, threads=threads, progress=progress,
    )  # fmt: skip
    notes: list[str] = []
    if dynamics.dt:
        (outcome, variables), mode, affected = run_samples(loop, starts, options), (0.0, 0.0), ""
    elif factor is None:
        mode = _fastest_mode(loop, None) if loop.problem.has_cost else (0.0, 0.0)
        cost = _cost(loop, least_steps=mode[1]) if loop.problem.has_cost else None
        outcome = run(as_problem(_equation(loop), starts, span, options), options, cost)
        variables, gain = path_variables(outcome, "x"), loop.gains(outcome.times)
        u = np.einsum("pts,tis->pti", outcome.arrays["values"], -gain[..., :-1]) - gain[..., -1]
        variables["u"], affected = (("path", "time", "input"), u), "cost"
    else:
        joint = FactorLoop(loop, factor)
        mode, notes = _fastest_mode(loop, joint.likely), joint.notes
        outcome, variables = joint.run(starts, options, least_steps=mode[1])
        affected = "paths and their cost" if isinstance(factor, Factor) else "cost"
        mode = mode if isinstance(factor, Factor) or joint.has_cost else (0.0, 0.0)
    notes += describe(outcome.remarks) + _step_notes(mode, int(outcome.attrs["steps"]), affected)
    if not variables["W"][1].size:  # netCDF 3 cannot store an empty axis.
        del variables["W"]
    coords = path_coords(outcome) | {"state": dynamics.states, "input": dynamics.inputs}
    if loop.controller is not None:
        dims, both = variables["x"]
        variables["x"], own = (dims, both[..., : dynamics.n]), both[..., dynamics.n :]
        if loop.controller.A is None:
            variables["estimate"] = dims, own
        elif loop.controller.states:
            variables["controller"] = (*dims[:2], "controller_state"), own
            coords["controller_state"] = loop.controller.states
    return result(
        variables, coords, outcome.attrs | dynamics.time_base(), loop.feedback.notes + notes
    )


def _cost(loop: Loop, least_steps: float) -> QuadraticCost:
    weight = loop.at(loop.span[0]).weight if loop.constant else partial(_weight, loop)
    running = Coefficient(weight, "the running cost", as_array)
    return QuadraticCost(running, loop.problem.terminal(loop.span[1]), least_steps)


def _equation(loop: Loop) -> LinearSDE:
    """Write the loop as an SDE, in which whatever does not vary is an array."""
    dynamics, feedback, is_sensed = loop.dynamics, loop.feedback, loop.controller is not None
    matrices: list[Any] = []
    offsets: list[Any] = []
    for row, (state, control, offset) in enumerate(dynamics.rows):
        gain_varies = not control.zero and (control.function is not None or not feedback.constant)
        gain_varies |= is_sensed and not loop.constant
        matrix, vector = partial(_matrix, loop, row), partial(_offset, loop, row)
        matrices.append(matrix if gain_varies or state.function else matrix(loop.span[0]))
        if offset.function or (feedback.affine and not control.zero) or (is_sensed and gain_varies):
            offsets.append(vector)
        else:
            offsets.append(value if (value := vector(loop.span[0])).any() else None)
    return LinearSDE(
        matrices[0],
        matrices[1:],
        calculus="ito",
        drift_offset=offsets[0],
        diffusion_offsets=offsets[1:],
    )


def _row(loop: Loop, row: int, t: float) -> Array:
    terms = loop.at(t)
    return terms.noise[row - 1, :-1] if row else terms.drift[:-1]


def _matrix(loop: Loop, row: int, t: float) -> Array:
    return _row(loop, row, t)[:, :-1]


def _offset(loop: Loop, row: int, t: float) -> Array:
    return _row(loop, row, t)[:, -1]


def _weight(loop: Loop, t: float) -> Array:
    return loop.at(t).weight


def _fastest_mode(loop: Loop, likely: Array | None) -> tuple[float, float]:
    """Return its rate at any of the `likely` factors, and the steps that resolve it."""
    rate = 0.0
    for t in np.linspace(*loop.span, 1 if loop.constant else 17).tolist():
        drift, noise, *_ = loop.with_factor(t, likely)
        rates = np.abs(np.linalg.eigvals(drift)).max(axis=-1)
        rates += np.square(np.abs(np.linalg.eigvals(noise)).max(axis=-1)).sum(axis=-1) / 2
        rate = max(rate, np.max(rates))
    return rate, np.ceil(rate * (loop.span[1] - loop.span[0]) / _LONGEST_STEP)


def _step_notes(mode: tuple[float, float], steps: int, affected: str) -> list[str]:
    """Say so if the fastest mode of the loop is too fast for the steps."""
    rate, needed = mode
    note = (
        f"The closed loop changes at a rate of up to {rate:.3g}, which {steps} steps do not "
        f"resolve, so the {affected} may be inaccurate. Take at least {needed:.0f} steps."
    )
    return [note] if steps < needed else []
