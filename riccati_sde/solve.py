"""The front end for equations: checks the arguments, calls the engine, labels the result."""

import xarray as xr
from numpy.typing import ArrayLike

from ._base import Save, Seed, result
from ._engine import RunOptions, as_model, run
from ._report import FIELD_WORDING, describe, path_coords, path_variables
from .equations import SDE, LinearSDE, RiccatiSDE
from .noise import Brownian, ObservedPath

__all__ = ["solve"]


def solve(
    equation: RiccatiSDE | LinearSDE | SDE,
    initial: ArrayLike,
    t_span: ArrayLike,
    *,
    steps: int | ArrayLike | None = None,
    tol: float | None = None,
    paths: int | None = None,
    seed: Seed = None,
    noise: Brownian | ObservedPath | None = None,
    method: str = "auto",
    order: float | None = None,
    save: Save = "all",
    chunks: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    r"""Solve a Riccati, linear or nonlinear SDE on many paths.

    .. math:: du = f_0(t, u)\, dt + \sum_i f_i(t, u)\, dW_i

    A Riccati equation is lifted to a linear one for (U; V) with :math:`u = U V^{-1}`, so its
    solution carries on through poles. The Magnus and Neumann schemes are those of
    :cite:t:`lord_malham_wiese`. Path k depends on the seed and k alone, and with one seed, doubling
    `steps` refines the same Wiener paths.

    Parameters
    ----------
    equation : RiccatiSDE, LinearSDE or SDE
    initial : number, (n,) or (n, m) array_like
        The start. A DataArray with a "path" dimension gives each path its own, and its labels.
    t_span : (float, float)
        The start and the end. Without noise, it may run backward.
    steps : int or array_like, optional
        The number of equal steps, or the times of a grid from one end of `t_span` to the other.
        By default the steps of `noise`.
    tol : float, optional
        In place of `steps`, the root-mean-square error wanted in each entry, relative to that
        entry's size. It holds at the end, and at the times of a list in `save`.
    paths : int, optional
        By default the number that `noise` or `initial` carries, or 1.
    seed : int, SeedSequence or Generator, optional
        By default fresh entropy. The result's `seed` attribute replays the run.
    noise : Brownian or ObservedPath, optional
        In place of `seed`, the Wiener paths. An `ObservedPath` takes no `tol`.
    method : str
        "auto", "lie", "euler-maruyama", "milstein" or "runge-kutta" for any equation. For a linear
        or Riccati one also "magnus", "magnus-sharp", "magnus-deep", "neumann", "exact" or "radau".
        For an `SDE` also "implicit", which suits a stiff drift.
    order : float, optional
        The strong order; by default the method's highest.
    save : "all", "end" or array_like
        The times to store. With `steps` they must lie on the grid, and with `tol` they may be any.
    chunks : int, optional
        Return a lazy, Dask-backed result with this many paths in a chunk. It has the same flags
        as an eager one, but cannot warn about them.
    threads : int, optional
        By default all cores; but one for each chunk, and one for the fields of an `SDE`.
    progress : bool, optional
        By default a bar appears after two seconds, in a terminal or a notebook.

    Returns
    -------
    xarray.Dataset
        `u` (Riccati) or `y` over (path, time, row, col), (path, time, state) or (path, time); `W`
        over (path, time, noise), from zero at the start; `failed` over path, true where it holds
        NaN. For a Riccati equation, `poles` (with multiplicity) and `first_pole` (or NaN) too.

        The attributes `method`, `order`, `reason`, `calculus`, `steps` and `areas` say how it was
        solved, and with `tol` so does `estimated_error`. `seed` is text that replays the run if
        the areas were sampled. If the noise had another span or more steps, a replay also needs
        `brownian`, the call that rebuilds it. `version` is the release, and `format_version` is 1.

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
    options = RunOptions(
        steps=steps, tol=tol, paths=paths, seed=seed, noise=noise, method=method, order=order,
        save=save, chunks=chunks, threads=threads, progress=progress,
    )  # fmt: skip
    problem = as_model(equation, initial, t_span, options)
    outcome = run(problem, options)
    variables = path_variables(outcome, "u" if problem.is_riccati else "y")
    notes = describe(outcome.remarks, FIELD_WORDING if isinstance(equation, SDE) else None)
    return result(variables, path_coords(outcome), outcome.attrs, notes)
