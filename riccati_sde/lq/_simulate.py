"""The closed loop on random paths."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .._inputs import Array, as_span
from .._warnings import warn
from ..equations import LinearSDE
from ..solve import solve, solve_with_cost
from ._coefficient import as_starts
from ._factor import Factor, Regimes
from ._factor_paths import FactorRun, RegimeRun
from ._loop import Loop
from ._plant import Plant
from ._policy import labels

# A mode that decays this much in one step has its cost summed with an error of about 1%.
_LONGEST_STEP = 0.5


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
        As in `solve`; `tol` concerns x at the end. With a factor there is no choice of `tol`,
        `method` or `order`.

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
    starts = as_starts(x0, dynamics.n)
    options = {"steps": steps, "paths": paths, "seed": seed, "noise": noise, "save": save}
    options |= {"chunks": chunks, "threads": threads, "progress": progress}
    if factor is None:
        run = _run_linear(loop, starts, options | {"tol": tol, "method": method, "order": order})
        notes = _step_notes(loop, run.attrs["steps"], None) if loop.problem.has_cost else []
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
        notes = [*joint.notes, *_step_notes(loop, run.attrs["steps"], joint.likely)]
    if notes:
        warn(" ".join(notes))
        run.attrs["warning"] = " ".join([run.attrs.get("warning", ""), *notes]).strip()
    # Without noise W has an empty axis, which netCDF 3 cannot store.
    names = [k for k in ("x", "u", "y", "cost", "W", "failed") if k in run and run[k].size]
    return run[names].assign_coords(labels(state=dynamics.states, input=dynamics.inputs))


def _run_linear(loop: Loop, starts: Any, options: dict[str, Any]) -> xr.Dataset:
    problem, equation = loop.problem, _equation(loop)
    if problem.has_cost:
        running = loop.at(loop.span[0]).weight if loop.constant else partial(_weight, loop)
        terminal = problem.terminal(loop.span[1])
        run = solve_with_cost(
            equation, starts, loop.span, running=running, terminal=terminal, **options
        )
    else:
        run = solve(equation, starts, loop.span, **options)
    gain = xr.DataArray(loop.feedback.over(run["time"].values), dims=("time", "input", "state"))
    u = xr.dot(run["y"], -gain[..., :-1], dim="state") - gain[..., -1]
    return run.rename(y="x").assign(u=u.transpose("path", "time", "input"))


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


def _step_notes(loop: Loop, steps: int, likely: Array | None) -> list[str]:
    """Say so if a mode of the loop is too fast for the steps, at any of the `likely` factors."""
    rate = 0.0
    for t in np.linspace(*loop.span, 1 if loop.constant else 17).tolist():
        drift, noise, _ = loop.with_factor(t, likely)
        rates = np.abs(np.linalg.eigvals(drift)).max(axis=-1)
        rates += np.square(np.abs(np.linalg.eigvals(noise)).max(axis=-1)).sum(axis=-1) / 2
        rate = max(rate, np.max(rates))
    needed = np.ceil(rate * (loop.span[1] - loop.span[0]) / _LONGEST_STEP)
    note = (
        f"The closed loop changes at a rate of up to {rate:.3g}, which {steps} steps do not "
        f"resolve, so the {'cost' if likely is None else 'paths and their cost'} may be "
        f"inaccurate. Take at least {needed:.0f} steps."
    )
    return [note] if steps < needed else []
