"""The closed loop on random paths."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import (
    EPSILON,
    Array,
    CoefficientLike,
    Save,
    Seed,
    as_span,
    inner_ends,
    result,
    sample_count,
    sample_times,
)
from ..._engine import RunOptions
from ..._factors import Factor, Regimes
from ..._report import describe, path_coords
from ...noise import Brownian, ObservedPath
from .._model import Plant, Sensor
from ._factor_paths import FactorLoop
from ._feedback import Law
from ._loop import Loop
from ._paths import run_plain
from ._samples import run_samples

_PINNED = 1e6  # times the running cost of the reference; a terminal one beyond it sets the origin
_NEAR = 1e-3  # A start within this share of the reference is on it.
_ACCURATE = 1e-3  # A cost that rounding may change by more comes with a warning.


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
    dynamics = loop.dynamics
    starts = dynamics.read_starts(x0)
    values = loop.widened(starts.values[..., 0])
    starts = replace(starts, values=values[..., None], given_shape=values.shape[1:])
    options = RunOptions(
        steps=steps, tol=tol, paths=paths, seed=seed, noise=noise, method=method, order=order,
        save=save, chunks=chunks, threads=threads, progress=progress,
    )  # fmt: skip
    origin = _origin(loop, values)
    loop, starts = loop.about(origin), replace(starts, values=starts.values - origin[:, None])
    if dynamics.dt:
        paths_of_loop = run_samples(loop, starts, options)
    elif loop.factor is None:
        paths_of_loop = run_plain(loop, starts, options)
    else:
        paths_of_loop = FactorLoop(loop, loop.factor).run(starts, options)
    outcome, variables = paths_of_loop.outcome, paths_of_loop.variables
    notes = [*loop.feedback.notes, *describe(outcome.remarks), *paths_of_loop.notes]
    if loop.problem.has_cost and options.chunks is None:
        notes.append(_rounding_note(loop, variables["cost"][1]))
    if not variables["W"][1].size:  # netCDF 3 cannot store an empty axis.
        del variables["W"]
    coords = path_coords(outcome) | {"state": dynamics.states, "input": dynamics.inputs}
    dims, whole = variables["x"]
    whole = whole + origin if origin.any() else whole
    variables["x"], own = (dims, whole[..., : dynamics.n]), whole[..., dynamics.n :]
    if loop.controller is not None and loop.controller.is_filter:
        variables["estimate"] = dims, own
    elif loop.controller is not None and loop.controller.states:
        variables["controller"] = ("path", "time", "controller_state"), own
        coords["controller_state"] = loop.controller.states
    return result(variables, coords, outcome.attrs | dynamics.time_base(), notes)


def _origin(loop: Loop, starts: Array) -> Array:
    """Return the point that the states are counted from: a set point at the start or the end.

    The cost is a form in the state, so far from zero it would be a small difference of squares.
    """
    origin, reference, n = np.zeros(loop.problem.n), loop.problem.reference, loop.dynamics.n
    if reference.zero or not loop.problem.has_cost:
        return origin
    start = loop.span[0] if loop.dynamics.dt else float(inner_ends(loop.span)[0])
    y = None if loop.factor is None else np.array([loop.factor.start])
    target = np.reshape(reference.at(start, y), n)
    is_near = np.abs(starts[:, :n] - target).max(axis=0) < _NEAR * np.abs(target)
    origin[:n] = np.where(is_near, starts[0, :n], 0)
    # A weight that all but pins the end state down does the same to the cost at the end.
    end, one = loop.span[1], loop.problem.n
    pinned = np.abs(loop.problem.terminal(end, y)[..., one, one]).max()
    running = np.abs(loop.problem.at(start, y).weight[..., one, one]).max()
    samples = (end - loop.span[0]) / (loop.dynamics.dt or 1)
    if pinned > _PINNED * running * samples:
        origin[:n] = np.reshape(reference.at(end, y), n)
    if loop.controller is not None and loop.controller.is_filter:
        origin[n:] = origin[:n]
    return origin


def _rounding_note(loop: Loop, costs: Array) -> str | None:
    """Say so if the reference has moved so far from the origin that the cost loses its digits."""
    dynamics, length = loop.dynamics, loop.span[1] - loop.span[0]
    if (
        not loop.problem.reference.function
        or not dynamics.noises
        or isinstance(loop.factor, Factor)
    ):
        return None
    last, one = inner_ends(loop.span)[1], loop.problem.n
    if dynamics.dt:
        last = sample_times(
            loop.span, dynamics.dt, np.array(sample_count(loop.span, dynamics.dt) - 1)
        )
    squares = np.abs(loop.problem.at(float(last), dynamics.regimes).weight[..., one, one])
    rounding = EPSILON * squares.max() * (length / dynamics.dt if dynamics.dt else length)
    if not rounding > _ACCURATE * np.abs(costs[np.isfinite(costs)]).max(initial=0):
        return None
    return (
        f"The reference moves so far that rounding may change the cost by {rounding:.0e}. Pose "
        "the problem in the deviation from the reference."
    )
