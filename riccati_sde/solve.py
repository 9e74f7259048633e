"""The one driver."""

from dataclasses import replace
from typing import Any

import xarray as xr

from ._base import Array, as_number, as_span, as_starts
from ._options import NoiseChoice, execution_options
from ._problem import as_problem
from ._results import deliver
from ._stepping._callback import CallbackStepper, StepFunction, all_pairs
from ._stepping._cost import Cost
from ._stepping._resolution import variation_doubt
from ._stepping._run import Job
from ._tolerance import choose_steps
from .equations import LinearSDE, RiccatiSDE
from .equations._calculus import STRATONOVICH
from .noise import Brownian, ObservedPath
from .noise._grid import NoiseGrid, Saves
from .schemes import Analysis
from .schemes._selection import select

__all__ = ["solve"]


def solve(
    equation: RiccatiSDE | LinearSDE,
    initial: Any,
    t_span: Any,
    *,
    steps: int | None = None,
    tol: float | None = None,
    paths: int | None = None,
    seed: Any = None,
    noise: Brownian | ObservedPath | None = None,
    method: str = "auto",
    order: float | None = None,
    save: Any = "all",
    chunks: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Solve du = f_0(u) dt + sum_i f_i(u) dW_i, for Riccati or linear fields f, on many paths.

    A Riccati equation is lifted to a linear one for (U; V) with u = U V^-1, so its solution
    carries on through poles. Path k depends on the seed and k alone, and with one seed, doubling
    `steps` refines the same Wiener paths.

    Parameters
    ----------
    equation : RiccatiSDE or LinearSDE
    initial : number, (n,) or (n, m) array_like
        The start. A DataArray with a "path" dimension gives each path its own.
    t_span : (float, float)
        The start and the end.
    steps : int, optional
        The number of equal steps; by default that of `noise`.
    tol : float, optional
        In place of `steps`, the root-mean-square error wanted at the end: absolute for a solution
        of size up to 1 and relative above; for a Riccati equation, the distance between the
        subspaces spanned by (u; I). It also holds at the times of a list in `save`.
    paths : int, optional
        By default the number that `noise` or `initial` carries, or 1.
    seed : int, SeedSequence or Generator, optional
        By default fresh entropy. The result's `seed` attribute replays the run.
    noise : Brownian or ObservedPath, optional
        In place of `seed`, the Wiener paths.
    method : {"auto", "magnus", "magnus-sharp", "neumann", "runge-kutta"}
    order : {0.5, 1, 1.5}, optional
        The strong order; by default the method's highest.
    save : "all", "end" or array_like
        The times to store. They must lie on the step grid.
    chunks : int, optional
        Return a lazy, Dask-backed result with this many paths in a chunk. It has the same flags
        as an eager one, but cannot warn about them.
    threads : int, optional
        By default all cores, or one for each chunk.
    progress : bool, optional
        By default a bar appears after two seconds, in a terminal or a notebook.

    Returns
    -------
    xarray.Dataset
        `u` (Riccati) or `y` (linear) over (path, time, row, col), (path, time, state) or
        (path, time); `W` over (path, time, noise), from zero at the start; `failed` over path;
        and for a Riccati equation `poles` (with multiplicity) and `first_pole` over path. The
        attributes record `method`, `order`, `reason`, `calculus`, `steps`, `seed` and `version`,
        and with `tol` the `estimated_error`.

    Warns
    -----
    SolverWarning
        Once, if paths met poles or failed, or if the steps or the observed noise are too coarse.
        The text is kept in the attribute `warning`.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> price = rs.LinearSDE(0.03, [0.2], calculus="ito")
    >>> rs.solve(price, 100, (0, 1), steps=12, paths=1000, seed=1).y.sizes["time"]
    13
    """
    return _solve(
        equation, initial, t_span, None, steps=steps, tol=tol, paths=paths, seed=seed, noise=noise,
        method=method, order=order, save=save, chunks=chunks, threads=threads, progress=progress,
    )  # fmt: skip


def solve_with_cost(
    equation: LinearSDE, initial: Any, t_span: Any, *, running: Any, terminal: Array, **options: Any
) -> xr.Dataset:
    """For use inside the package: `solve` for a real vector x, with a `cost` over the paths.

    With z = (x, 1), the cost is the integral of z' running z dt plus z' terminal z at the end.
    Both are (n + 1, n + 1) arrays, and `running` may be a function of t.
    """
    return _solve(equation, initial, t_span, Cost(running, terminal), **options)


def solve_by_steps(
    step: StepFunction,
    initial: Any,
    t_span: Any,
    *,
    noises: int,
    steps: int | None = None,
    paths: int | None = None,
    seed: Any = None,
    noise: Brownian | ObservedPath | None = None,
    save: Any = "all",
    chunks: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    areas: bool = False,
) -> xr.Dataset:
    """For use inside the package: run y <- step(t, h, y, integrals) on the paths of `solve`.

    The first axis of y is the path. `integrals.A` is None unless `areas` is set.
    """
    span = as_span(t_span)
    start, options = (
        as_starts(initial, "initial"),
        execution_options(chunks, threads, progress),
    )
    source = NoiseChoice(noises, start, paths, seed, noise)
    grid = source.grid(span, steps)
    pairs, is_complex = all_pairs(noises) if areas else None, start.values.dtype.kind == "c"
    stepper = CallbackStepper(step, start.given_shape, grid, pairs, 1.0, is_complex)
    return deliver(Job(stepper, start, Saves(save, grid)), source.paths, "y", {}, [], **options)


def _solve(
    equation: Any,
    initial: Any,
    t_span: Any,
    cost: Cost | None,
    *,
    steps: Any = None,
    tol: Any = None,
    paths: Any = None,
    seed: Any = None,
    noise: Any = None,
    method: Any = "auto",
    order: Any = None,
    save: Any = "all",
    chunks: Any = None,
    threads: Any = None,
    progress: Any = None,
) -> xr.Dataset:
    problem = as_problem(equation, initial, t_span, steps)
    system, options = problem.system, execution_options(chunks, threads, progress)
    scheme = select(system, method, order)
    source = NoiseChoice(system.noises, problem.initial, paths, seed, noise)
    if tol is None:
        grid, accuracy = source.grid(problem.span, steps), {}
        doubts = [variation_doubt(system, grid)]
    else:
        tol = _as_tolerance(tol, steps, noise)
        grid, error, doubts = choose_steps(problem, scheme, tol, save, source, options["threads"])
        accuracy = {"tol": tol, "estimated_error": error}
    job = problem.job(scheme, grid, save, cost)
    scheme, notes = _limit_to_noise(scheme, grid, is_asked=order is not None)
    notes += filter(None, doubts)
    attrs = {"method": scheme.method, "order": scheme.order, "reason": scheme.reason}
    attrs.update(calculus=system.equation.calculus or STRATONOVICH, **accuracy)
    return deliver(job, source.paths, "u" if system.is_riccati else "y", attrs, notes, **options)


def _as_tolerance(tol: Any, steps: Any, noise: Any) -> float:
    if steps is not None:
        raise ValueError("Give steps or tol, not both: tol chooses the steps.")
    if isinstance(noise, ObservedPath):
        raise ValueError(
            "tol cannot be used with an ObservedPath, whose error depends on what happened "
            "between the observations. Pass steps, or leave both out to use every observation."
        )
    return as_number(tol, "tol", positive=True)


def _limit_to_noise(
    scheme: Analysis, grid: NoiseGrid, is_asked: bool
) -> tuple[Analysis, list[str]]:
    """Lower the recorded order to what the noise resolves, with a warning if more was asked for."""
    attainable = grid.attainable_order(needs_areas=scheme.noise == "general")
    if scheme.noise == "none" or attainable >= scheme.order:
        return scheme, []
    note = (
        f"The observed path is too coarse for order {scheme.order:g} with {grid.steps} steps, and "
        f"allows order {attainable:g}; a higher order needs more observations in each step."
    )
    return replace(scheme, order=attainable, reason=f"{scheme.reason} {note}"), [note] * is_asked
