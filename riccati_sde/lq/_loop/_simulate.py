"""The closed loop on random paths."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..._base import Array, as_span, as_starts, warn
from ..._stepping._cost import Cost
from ...equations import LinearSDE
from ...noise._grid import fewest_steps_dividing
from ...solve import solve, solve_with_cost
from .._model import Factor, Plant, Regimes, labels
from ._cost_steps import CostPilot
from ._factor_paths import FactorRun, RegimeRun
from ._loop import Loop

# A mode that decays this much in one step has its cost summed with an error of about 1%.
_LONGEST_STEP = 0.5
_MOST_STEPS = 1 << 20  # that `tol` takes for the sake of a fast mode


def simulate(
    plant: Plant,
    K_or_policy: Any,
    x0: Any,
    t_span: Any,
    *,
    steps: int | None = None,
    paths: int | None = None,
    seed: Any = None,
    Q: Any = None,
    R: Any = None,
    N: Any = None,
    terminal: Any = None,
    reference: Any = None,
    factor: Factor | Regimes | None = None,
    tol: float | None = None,
    noise: Any = None,
    method: str = "auto",
    order: float | None = None,
    save: Any = "all",
    chunks: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run the plant under u = -Kx + feedforward, and sum the cost along each path.

    The feedback acts continuously; it is not held between steps. With e = x - reference::

        cost = integral of (e'Qe + u'Ru + 2 e'Nu) dt + e(T)' terminal e(T)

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
        It is simulated with the plant, by an explicit scheme of weak order 2. `Regimes` draws
        its switches from one more Wiener process, the last.
    tol, noise, method, order, save, chunks, threads, progress : optional
        As in `solve`. `tol` concerns x at the end; with weights, it also bounds the relative
        root-mean-square error of the cost, down to 1e-3. With a factor there is no choice of
        `tol`, `method` or `order`.

    Returns
    -------
    xarray.Dataset
        `x` (path, time, state), `u` (path, time, input), and `failed` (path); `W` (path, time,
        noise) if there is noise; `cost` (path), over the whole of `t_span`, if any weight is given;
        and the factor `y` (path, time) if there is one. The attributes are those of `solve`.

    Warns
    -----
    SolverWarning
        If paths failed, if the steps are too long for the fastest mode of the loop, or if the
        factor is likely to leave the range of the policy.
    """
    span = as_span(t_span)
    loop = Loop(plant, K_or_policy, span, factor, Q, R, N, terminal, reference)
    dynamics = loop.problem.dynamics
    dynamics.require_order(x0=x0)
    read = as_starts(x0, "x0", states=dynamics.n)
    starts: Any = read.values[..., 0]
    starts = xr.DataArray(starts, dims=("path", "state")) if read.paths else starts[0]
    options = {"steps": steps, "paths": paths, "seed": seed, "noise": noise, "save": save}
    options |= {"chunks": chunks, "threads": threads, "progress": progress}
    if factor is None:
        options |= {"tol": tol, "method": method, "order": order}
        run, notes = _run_linear(loop, starts, options)
    else:
        if tol is not None or order is not None or method != "auto":
            raise ValueError(
                "With a factor there is one scheme, so tol, method and order cannot be chosen. "
                "Give steps, and double them to see the error."
            )
        if steps is None and noise is None:
            raise ValueError("With a factor, steps must be given.")
        joint = FactorRun(loop, factor) if isinstance(factor, Factor) else RegimeRun(loop, factor)
        run = joint.run(starts, options)
        mode = _fastest_mode(loop, joint.likely)
        notes = [*joint.notes, *_step_notes(mode, run.attrs["steps"], "paths and their cost")]
    if notes:
        warn(" ".join(notes))
        run.attrs["warning"] = " ".join([run.attrs.get("warning", ""), *notes]).strip()
    # Without noise W has an empty axis, which netCDF 3 cannot store.
    names = [k for k in ("x", "u", "y", "cost", "W", "failed") if k in run and run[k].size]
    return run[names].assign_coords(labels(state=dynamics.states, input=dynamics.inputs))


def _run_linear(loop: Loop, starts: Any, options: dict[str, Any]) -> tuple[xr.Dataset, list[str]]:
    if loop.problem.has_cost:
        run, notes = _run_with_cost(loop, starts, options)
    else:
        run, notes = solve(_equation(loop), starts, loop.span, **options), []
    gain = xr.DataArray(loop.feedback.over(run["time"].values), dims=("time", "input", "state"))
    u = xr.dot(run["y"], -gain[..., :-1], dim="state") - gain[..., -1]
    return run.rename(y="x").assign(u=u.transpose("path", "time", "input")), notes


def _run_with_cost(
    loop: Loop, starts: Any, options: dict[str, Any]
) -> tuple[xr.Dataset, list[str]]:
    equation, span, noise = _equation(loop), loop.span, options["noise"]
    running = loop.at(span[0]).weight if loop.constant else partial(_weight, loop)
    terminal = loop.problem.terminal(span[1])
    solver = partial(solve_with_cost, equation, starts, span, running=running, terminal=terminal)
    run = solver(**options)
    first = steps = run.attrs["steps"]
    _, needed = mode = _fastest_mode(loop, None)
    if options["tol"] is None:
        return run, _step_notes(mode, steps, "cost")

    # Multiples of the steps that x needs keep the saved times on the grid.
    while steps < needed and 2 * steps <= _MOST_STEPS:
        steps *= 2
    pilot = CostPilot(equation, starts, span, Cost(running, terminal), options)
    steps, is_short = pilot.refine(steps)
    if noise is not None:
        available = noise._grid(span, None).steps
        is_short |= steps > available
        steps = fewest_steps_dividing(available, steps, first)
    if steps > first:
        before, seed = run.attrs, run.attrs["seed"] if noise is None else None
        del run  # Its memory is needed for the finer run.
        finer: dict[str, Any] = {"tol": None, "steps": steps, "seed": seed}
        run = solver(**options | finer)
        error = before["estimated_error"] * (first / steps) ** before["order"]
        run.attrs.update(tol=before["tol"], estimated_error=error)
    note = (
        f"With {steps} steps, x at the end meets tol but the cost may not. Pass more steps in "
        "place of tol, and double them to see the error."
    )
    return run, _step_notes(mode, steps, "cost") or [note] * is_short


def _equation(loop: Loop) -> LinearSDE:
    """Write the loop as an SDE, in which whatever does not vary is an array."""
    dynamics, feedback = loop.problem.dynamics, loop.feedback
    matrices: list[Any] = []
    offsets: list[Any] = []
    for row, (state, control, offset) in enumerate(dynamics.rows):
        gain_varies = not control.zero and (control.function is not None or not feedback.constant)
        matrix, vector = partial(_matrix, loop, row), partial(_offset, loop, row)
        matrices.append(matrix if gain_varies or state.function else matrix(loop.span[0]))
        if offset.function or (feedback.affine and not control.zero):
            offsets.append(vector)
        else:
            offsets.append(None if offset.zero else offset.value)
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
        drift, noise, _ = loop.with_factor(t, likely)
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
