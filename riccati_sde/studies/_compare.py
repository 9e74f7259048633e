"""Errors and run times of several schemes on the same paths."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._base import ROUNDING, Array, Seed, as_array, as_count, result
from .._engine import CoupledRuns, Model, RunOptions, as_model, run, step_model
from ..equations import SDE, LinearSDE, RiccatiSDE
from ..noise import NoiseGrid
from ..schemes import METHODS
from ._measures import Functional, Measure, as_measure
from ._schemes import SchemeLike, as_schemes
from ._statistics import CONFIDENCE, Interval, fitted_order

_REFINEMENT = 16  # of the reference's steps, which leaves it 2% of the least error at order 3/2
_CONVERGED = 0.4  # of the least error; at order 1/2, halving the reference changes it by a quarter
_HIDDEN = 0.5  # of a weak error; chance alone gives so narrow an interval once in a thousand
_MOST_REPEATS, _STEADY_SECONDS = 3, 0.05  # A longer run is timed well enough at once.
_MAX_REFERENCE_STEPS = 10**8  # More would take hours.


def compare(
    equation: RiccatiSDE | LinearSDE | SDE,
    initial: ArrayLike,
    t_span: ArrayLike,
    *,
    methods: SchemeLike | Sequence[SchemeLike],
    steps: ArrayLike,
    paths: int | None = None,
    seed: Seed = None,
    error: str | None = None,
    functional: Functional | None = None,
    exact: Callable[[float, Array], ArrayLike] | None = None,
    areas: str = "sampled",
    threads: int | None = None,
) -> xr.Dataset:
    r"""Measure the error at the end time, and the run time, of schemes on the same paths.

    For a scheme's solution :math:`y_N` and a reference :math:`y`, the errors "l2" and "weak" are

    .. math:: \bigl(\mathbb{E}\, |y_N - y|^2\bigr)^{1/2}, \qquad
              \bigl|\mathbb{E} f(y_N) - \mathbb{E} f(y)\bigr| .

    The reference is the scheme that `analyze` chooses, with at least 16 times the most steps, or
    128 times beside "magnus-deep". Memory does not grow with the steps.

    Parameters
    ----------
    equation, initial, t_span, paths, seed, threads
        As in `solve`.
    methods : list
        Each entry is a name, a pair like ("magnus", 1.5), a step function of your own, or a pair
        ("name", step). ``step(t, h, y, integrals)`` takes the states over (path, ...) and returns
        the next. ``integrals.W`` and ``integrals.H`` (J_i0 / h - W_i / 2) are over (path, noise),
        and the Levy areas ``integrals.A`` over (path, noise, noise); they are zero for diffusions
        that commute.
    steps : sequence of int
        The numbers of steps to try.
    error : {"l2", "median", "subspace", "weak"}, optional
        The root mean square or the median of the Frobenius distance, the root mean square of the
        distance between the subspaces spanned by (u; I), or the weak error. The default is "weak"
        with a `functional`, "subspace" if the equation is quadratic, because poles rule its "l2"
        error, and "l2" otherwise.
    functional : callable, optional
        The f of the weak error. It maps the states over (path, ...) to real numbers over (path,).
    exact : callable, optional
        ``exact(t, W)`` gives the solution over (path, ...) at the end time t, from the increments
        W over (path, noise). It replaces the reference.
    areas : {"sampled", "conditional"}
        As in `Brownian`.

    Returns
    -------
    xarray.Dataset
        Over (scheme, steps): `error`, its 90% confidence interval `error_low` and `error_high`,
        the `seconds` that all paths take with their noise but without compilation, and the number
        of paths that `failed`. A failed path counts as an infinite error in the median, and is
        left out of the others. Over scheme: `fitted_order`, and the strong `order` that is
        claimed, which is NaN for a step function or a weak error. Over steps: `step_size`. A
        scheme's label is its name and order, as in "magnus 1.5". The attributes are `measure`,
        `confidence`, `paths`, `areas`, `seed`, `reference`, `version` and `format_version`.

    Warns
    -----
    SolverWarning
        If any path failed, if the reference has not converged, or if sampling noise hides a weak
        error. Hidden errors play no part in `fitted_order`.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> price = rs.LinearSDE(0.03, [0.2], calculus="ito")
    >>> methods = [("neumann", 0.5), ("neumann", 1)]
    >>> study = rs.compare(price, 100, (0, 1), methods=methods, steps=[8, 64], paths=2000, seed=1)
    >>> study.fitted_order.values.round(1)
    array([0.5, 1. ])
    """
    options = RunOptions(paths=paths, seed=seed, areas=areas, threads=threads, save="end")
    problem, counts = as_model(equation, initial, t_span, options), _as_step_counts(steps)
    schemes, measure = as_schemes(methods, problem), as_measure(error, functional, problem)
    finest, order = math.lcm(*counts), max(model.scheme.order for model in schemes.values())
    names = {model.scheme.method for model in schemes.values()} & set(METHODS)
    while finest < _REFINEMENT * counts[-1] * max((METHODS[n].leaves for n in names), default=1):
        finest *= 2
    runs = CoupledRuns(problem, options, counts, finest, order)

    def end_of(model: Model, grid: NoiseGrid) -> Array:
        return runs.run(model, grid)["values"][:, 0]

    reference = measure.observe(
        end_of(problem.as_reference(), runs.grid(finest))
        if exact is None
        else _exact(exact, problem, runs)
    )
    known = np.isfinite(reference).all(axis=(1, 2))
    reference = reference[known]

    shape = len(schemes), len(counts)
    errors, seconds, failed = np.empty((3, *shape)), np.empty(shape), np.empty(shape, np.int64)
    for i, model in enumerate(schemes.values()):
        one_path = replace(model, starts=model.starts.sample(1))
        run(one_path, replace(options, steps=counts[0], paths=1))  # Compiles, or loads the cache.
        for j, count in enumerate(counts):
            end, seconds[i, j] = _timed(
                partial(end_of, model, options.grid(model.noises, model.span, count))
            )
            end = measure.observe(
                end if runs.is_seeds_own(count) else end_of(model, runs.grid(count))
            )
            errors[:, i, j] = measure.error(end[known], reference)
            failed[i, j] = np.count_nonzero(~known | np.isnan(end).any(axis=(1, 2)))

    rounding = ROUNDING * measure.size(reference)
    is_hidden = (errors[1] < _HIDDEN * errors[0]) & (errors[0] > rounding * np.sqrt(finest))
    is_hidden &= measure.is_weak and problem.noises > 0
    notes = [
        *_failures(failed, int(np.sum(~known)), measure),
        _hidden(is_hidden, [*schemes], counts),
    ]
    source = "exact"
    if exact is None:
        source = f"{problem.scheme.method} {problem.scheme.order:g}, {finest} steps"
        halved = measure.observe(end_of(problem, runs.grid(finest // 2)))
        change = measure.error(halved[known], reference)
        # Of a hidden error, only the upper bound is known.
        least = np.nanmin(np.where(is_hidden, errors[2], errors[0]), initial=np.inf)
        allowed = max(_CONVERGED * least, rounding * np.sqrt(finest))
        if problem.remark_on(runs.grid(finest)):
            notes.append(
                f"The reference ({source}) has not converged: a coefficient jumps inside its "
                "steps, or changes too fast for them, so the errors may be wrong. Take more steps "
                "with any jumps on their grid, or pass exact=."
            )
        elif not _proven(change, measure) <= allowed:
            notes.append(
                f"The reference ({source}) has not converged: halving its steps changes it by "
                f"{change[0]:.1e}, beside a least error of {least:.1e}, so the errors may be "
                "wrong. Take more steps, or pass exact=."
            )

    cells: dict[str, Array] = dict(zip(("error", "error_low", "error_high"), errors, strict=True))
    cells.update(seconds=seconds, failed=failed)
    variables: dict[str, object] = {name: (("scheme", "steps"), a) for name, a in cells.items()}
    shown = np.where(is_hidden, np.nan, errors[0])
    floor = rounding * np.sqrt(counts[-1])
    variables["fitted_order"] = "scheme", [fitted_order(np.array(counts), e, floor) for e in shown]
    claimed = [
        model.scheme.order if model.attributes() and not measure.is_weak else np.nan
        for model in schemes.values()
    ]
    coords = {"scheme": list(schemes), "order": ("scheme", claimed), "steps": counts}
    coords["step_size"] = "steps", (problem.span[1] - problem.span[0]) / np.array(counts)
    attrs = {"measure": measure.name, "confidence": CONFIDENCE, "paths": runs.paths}
    attrs |= {"areas": options.areas, "seed": str(options.seed), "reference": source}
    return result(variables, coords, attrs, notes)


def _timed(function: Callable[[], Array]) -> tuple[Array, float]:
    """Return the result and the least time; one short run is at the mercy of the machine."""
    times: list[float] = []
    while len(times) < _MOST_REPEATS and sum(times) < _STEADY_SECONDS:
        start = time.perf_counter()
        value = function()
        times.append(time.perf_counter() - start)
    return value, min(times)


def _as_step_counts(steps: ArrayLike) -> list[int]:
    counts = sorted({as_count(n, "steps") for n in np.atleast_1d(as_array(steps, "steps")).ravel()})
    if not counts or _REFINEMENT * math.lcm(*counts) > _MAX_REFERENCE_STEPS:
        raise ValueError(
            f"steps must hold step counts with a common multiple of at most "
            f"{_MAX_REFERENCE_STEPS // _REFINEMENT:,}, so that they can share their paths; got "
            f"{counts}. Doubling, as in [8, 16, 32], is the cheapest."
        )
    return counts


def _proven(change: Interval, measure: Measure) -> float:
    """Return the change, less any part of a weak one that sampling noise explains."""
    return change[1] if measure.is_weak and change[2] < np.inf else change[0]


def _failures(failed: Array, lost_in_reference: int, measure: Measure) -> list[str]:
    if not failed.any():
        return []
    fate = "count as infinite errors" if measure.name == "median" else "are left out of its error"
    how = " or gave no finite functional" if measure.is_weak else ""
    remark = f"Up to {failed.max()} paths of a run failed{how} (see `failed`), and {fate}."
    lost = f"The reference itself lost {lost_in_reference}, which are left out everywhere."
    return [remark, lost] if lost_in_reference else [remark]


def _hidden(is_hidden: Array, labels: list[str], counts: list[int]) -> str | None:
    cases = [
        f"{label} at {', '.join(map(str, np.array(counts)[row]))} steps"
        for label, row in zip(labels, is_hidden, strict=True)
        if row.any()
    ]
    if not cases:
        return None
    return (
        f"Sampling noise hides the weak error of {'; '.join(cases)}. There it is only known to be "
        "below `error_high`, and is left out of `fitted_order`. Take more paths, or fewer steps."
    )


def _exact(exact: Callable[[float, Array], ArrayLike], problem: Model, runs: CoupledRuns) -> Array:
    if not callable(exact):
        raise TypeError(f"exact must be a function exact(t, W), got {type(exact).__name__}.")
    idle = step_model(lambda t, h, y, integrals: y, problem.starts, problem.span, problem.noises)
    W = runs.run(idle, runs.grid(1))["W"][:, 0]
    values = as_array(exact(problem.span[1], W), "exact(t, W)", allow_complex=True)
    wanted = (runs.paths, *problem.starts.given_shape)
    if values.shape != wanted and (problem.noises or values.shape != wanted[1:]):
        raise ValueError(f"exact(t, W) must have shape {wanted}, got {values.shape}.")
    return np.broadcast_to(values, wanted).reshape(runs.paths, *problem.starts.shape)
