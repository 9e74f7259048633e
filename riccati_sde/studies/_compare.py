"""Strong errors and run times of several schemes on the same paths."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._base import Array, Seed, as_array, as_count, as_word, result
from .._engine import (
    CoupledRuns,
    Model,
    RunOptions,
    as_problem,
    euclidean_distance,
    run,
    step_model,
    subspace_distance,
)
from ..equations import LinearSDE, RiccatiSDE
from ..schemes import METHODS
from ._schemes import SchemeLike, as_schemes
from ._statistics import CONFIDENCE, fitted_order, median, root_mean_square

_MEASURES = {
    "l2": (euclidean_distance, root_mean_square),
    "median": (euclidean_distance, median),
    "subspace": (subspace_distance, root_mean_square),
}
_REFINEMENT = 16  # of the reference's steps, which leaves it 2% of the least error at order 3/2
_CONVERGED = 0.4  # of the least error; at order 1/2, halving the reference changes it by a quarter
_ROUNDING = 1e-14  # of the solution, in a step
_MAX_REFERENCE_STEPS = 10**8  # More would take hours.


def compare(
    equation: RiccatiSDE | LinearSDE,
    initial: ArrayLike,
    t_span: ArrayLike,
    *,
    methods: SchemeLike | Sequence[SchemeLike],
    steps: ArrayLike,
    paths: int | None = None,
    seed: Seed = None,
    error: str | None = None,
    exact: Callable[[float, Array], ArrayLike] | None = None,
    areas: str = "sampled",
    threads: int | None = None,
) -> xr.Dataset:
    """Measure the strong error at the end time, and the run time, of schemes on the same paths.

    The reference is the scheme that `analyze` chooses, with at least 16 times the most steps, or
    128 times beside "magnus-deep". Memory does not grow with the steps.

    Parameters
    ----------
    equation, initial, t_span, paths, seed, threads
        As in `solve`.
    methods : list
        Each entry is a name, a pair like ("magnus", 1.5), or ("name", step) for a scheme of your
        own. `step(t, h, y, integrals)` takes the states over (path, ...) and returns the next.
        `integrals.W` and `integrals.H` (J_i0 / h - W_i / 2) are over (path, noise), and the Levy
        areas `integrals.A` over (path, noise, noise); they are zero for diffusions that commute.
    steps : sequence of int
        The numbers of steps to try.
    error : {"l2", "median", "subspace"}, optional
        The root mean square or the median of |u - reference|, or the root mean square of the
        distance between the subspaces spanned by (u; I). The default is "subspace" if the
        equation is quadratic, because poles rule its "l2" error, and "l2" otherwise.
    exact : callable, optional
        `exact(t, W)` gives the solution over (path, ...) at the end time t, from the increments W
        over (path, noise). It replaces the reference.
    areas : {"sampled", "conditional"}
        As in `Brownian`.

    Returns
    -------
    xarray.Dataset
        Over (scheme, steps): `error`, its 90% confidence interval `error_low` and `error_high`,
        the `seconds` that all paths take with their noise but without compilation, and the number
        of paths that `failed`. Over scheme: `fitted_order`, and the `order` that is claimed. A
        failed path counts as an infinite error in the median, and is left out of the other two.

    Warns
    -----
    SolverWarning
        If any path failed, or if the reference has not converged.
    """
    options = RunOptions(paths=paths, seed=seed, areas=areas, threads=threads, save="end")
    problem, counts = as_problem(equation, initial, t_span, options), _as_step_counts(steps)
    schemes = as_schemes(methods, problem)
    default = "subspace" if problem.system.structure.is_quadratic else "l2"
    error = default if error is None else as_word(error, "error", tuple(_MEASURES))
    distance, summary = _MEASURES[error]
    finest, order = math.lcm(*counts), max(model.scheme.order for model in schemes.values())
    names = {model.scheme.method for model in schemes.values()} & set(METHODS)
    while finest < _REFINEMENT * counts[-1] * max((METHODS[n].leaves for n in names), default=1):
        finest *= 2
    runs = CoupledRuns(problem, options, counts, finest, order)
    if exact is None:
        reference = runs.run(problem, runs.grid(finest))["values"][:, 0]
    else:
        reference = _exact_solution(exact, problem, runs)
    known = np.isfinite(reference).all(axis=(1, 2))

    shape = len(schemes), len(counts)
    errors, seconds, failed = np.empty((*shape, 3)), np.empty(shape), np.empty(shape, np.int64)
    for i, model in enumerate(schemes.values()):
        one_path = replace(model, starts=model.starts.sample(1))
        run(one_path, replace(options, steps=counts[0], paths=1))  # Compiles, or loads the cache.
        for j, count in enumerate(counts):
            start = time.perf_counter()
            end = runs.run(model, options.grid(model.noises, model.span, count))["values"][:, 0]
            seconds[i, j] = time.perf_counter() - start
            if not runs.is_seeds_own(count):
                end = runs.run(model, runs.grid(count))["values"][:, 0]
            errors[i, j] = summary(distance(end[known], reference[known]))
            failed[i, j] = np.count_nonzero(~known | np.isnan(end).any(axis=(1, 2)))

    cells: dict[str, Array] = {
        "error": errors[..., 0],
        "error_low": errors[..., 1],
        "error_high": errors[..., 2],
    }
    cells.update(seconds=seconds, failed=failed)
    variables: dict[str, Any] = {name: (("scheme", "steps"), a) for name, a in cells.items()}
    size = summary(distance(reference[known], np.zeros_like(reference[known])))[0]
    orders = [fitted_order(np.array(counts), e, size) for e in errors[..., 0]]
    variables["fitted_order"] = "scheme", orders
    coords = {
        "scheme": list(schemes),
        "order": (
            "scheme",
            [m.scheme.order if m.attributes() else np.nan for m in schemes.values()],
        ),
        "steps": counts,
        "step_size": ("steps", (problem.span[1] - problem.span[0]) / np.array(counts)),
    }
    source = f"{problem.scheme.method} {problem.scheme.order:g}, {finest} steps"
    attrs = {
        "measure": error,
        "confidence": CONFIDENCE,
        "paths": runs.paths,
        "areas": options.areas,
    }
    attrs.update(seed=str(options.seed), reference=source if exact is None else "exact")
    notes = _remarks(failed, int(np.sum(~known)), error)
    if exact is None:
        halved = runs.run(problem, runs.grid(finest // 2))["values"][:, 0]
        change = summary(distance(halved[known], reference[known]))[0]
        least = np.nanmin(errors[..., 0], initial=np.inf)
        doubt = problem.doubt(runs.grid(finest))
        is_moving = not change <= max(_CONVERGED * least, _ROUNDING * size * np.sqrt(finest))
        if is_moving or (doubt and change > _ROUNDING * size):
            notes.append(
                f"The reference ({source}) has not converged: halving its steps changes it by "
                f"{change:.1e}, beside a least error of {least:.1e}, so the errors may be wrong. "
                "Take more steps, or pass exact=."
            )
    return result(variables, coords, attrs, notes)


def _as_step_counts(steps: ArrayLike) -> list[int]:
    counts = sorted({as_count(n, "steps") for n in np.atleast_1d(as_array(steps, "steps")).ravel()})
    if not counts or _REFINEMENT * math.lcm(*counts) > _MAX_REFERENCE_STEPS:
        raise ValueError(
            f"steps must hold step counts with a common multiple of at most "
            f"{_MAX_REFERENCE_STEPS // _REFINEMENT:,}, so that they can share their paths; got "
            f"{counts}. Doubling, as in [8, 16, 32], is the cheapest."
        )
    return counts


def _remarks(failed: Array, lost_in_reference: int, error: str) -> list[str]:
    if not failed.any():
        return []
    fate = "count as infinite errors" if error == "median" else "are left out of its error"
    remark = f"Up to {failed.max()} paths of a run failed (see `failed`), and {fate}."
    lost = f"The reference itself lost {lost_in_reference}, which are left out everywhere."
    return [remark, lost] if lost_in_reference else [remark]


def _exact_solution(
    exact: Callable[[float, Array], ArrayLike], problem: Model, runs: CoupledRuns
) -> Array:
    if not callable(exact):
        raise TypeError(f"exact must be a function exact(t, W), got {type(exact).__name__}.")
    idle = step_model(lambda t, h, y, integrals: y, problem.starts, problem.span, problem.noises)
    W = runs.run(idle, runs.grid(1))["W"][:, 0]
    values = as_array(exact(problem.span[1], W), "exact(t, W)", allow_complex=True)
    wanted = (runs.paths, *problem.starts.given_shape)
    if values.shape != wanted and (problem.noises or values.shape != wanted[1:]):
        raise ValueError(f"exact(t, W) must have shape {wanted}, got {values.shape}.")
    return np.broadcast_to(values, wanted).reshape(runs.paths, *problem.starts.shape)
