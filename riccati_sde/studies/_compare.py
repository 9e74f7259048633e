"""Strong errors and run times of several schemes on the same paths."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from .._base import Array, as_array, as_count, as_labels, as_word
from .._distances import euclidean_distance, subspace_distance
from .._options import NoiseChoice, execution_options
from .._problem import Problem, as_problem
from .._results import require_memory, stamped
from .._stepping._run import Job, Run
from ..equations import LinearSDE, RiccatiSDE
from ..noise import Brownian
from ..noise._brownian import SharedBrownian
from ..schemes._selection import select
from ._entrants import Entrant, as_entrants
from ._statistics import CONFIDENCE, fitted_order, median, root_mean_square

_MEASURES = {
    "l2": (euclidean_distance, root_mean_square),
    "median": (euclidean_distance, median),
    "subspace": (subspace_distance, root_mean_square),
}
_REFINEMENT = 16  # of the reference's steps, and of the sub-steps behind conditional areas
_MAX_REFERENCE_STEPS = 10**8


def compare(
    equation: RiccatiSDE | LinearSDE,
    initial: Any,
    t_span: Any,
    *,
    methods: Any,
    steps: Any,
    paths: int | None = None,
    seed: Any = None,
    error: str | None = None,
    exact: Callable[[float, Array], Any] | None = None,
    areas: str = "sampled",
    threads: int | None = None,
) -> xr.Dataset:
    """Measure the strong error at the end time, and the run time, of schemes on the same paths.

    The reference is the scheme that `analyze` chooses, with at least 16 times the most steps.
    Memory does not grow with the steps.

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
        If any path failed.
    """
    problem, counts = as_problem(equation, initial, t_span), _as_step_counts(steps)
    entrants = as_entrants(methods, problem)
    default = "subspace" if problem.system.structure.is_quadratic else "l2"
    error = default if error is None else as_word(error, "error", tuple(_MEASURES))
    distance, summary = _MEASURES[error]
    source = NoiseChoice(problem.system.noises, problem.initial, paths, seed, None)
    areas = as_word(areas, "areas", ("sampled", "conditional"))
    study = _Study(
        problem, source, counts, areas, execution_options(None, threads, None)["threads"]
    )
    reference = study.reference(entrants) if exact is None else study.exact_solution(exact)
    known = np.isfinite(reference).all(axis=(1, 2))

    shape = len(entrants), len(counts)
    errors, seconds, failed = np.empty((*shape, 3)), np.empty(shape), np.empty(shape, np.int64)
    for i, entrant in enumerate(entrants):
        for j, count in enumerate(counts):
            end, seconds[i, j] = study.timed_end(entrant, count)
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
        "scheme": as_labels([entrant.label for entrant in entrants]),
        "order": ("scheme", [getattr(entrant.scheme, "order", np.nan) for entrant in entrants]),
        "steps": counts,
        "step_size": ("steps", (problem.span[1] - problem.span[0]) / np.array(counts)),
    }
    attrs = {"measure": error, "confidence": CONFIDENCE, "paths": source.paths, "areas": areas}
    attrs.update(seed=str(source.seed), reference=study.description if exact is None else "exact")
    notes = _remarks(failed, int(np.sum(~known)), error)
    return xr.Dataset(variables, coords, stamped(attrs, notes))


def _as_step_counts(steps: Any) -> list[int]:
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


class _Study:
    """The runs of a comparison, and the noise that they share."""

    def __init__(
        self, problem: Problem, source: NoiseChoice, counts: list[int], areas: str, threads: Any
    ) -> None:
        self._problem, self._source, self._counts = problem, source, counts
        self._areas, self._threads = areas, threads
        self._needs_areas = problem.system.structure.noise == "general"
        self._common = self._finest = math.lcm(*counts)
        while self._finest < _REFINEMENT * counts[-1]:
            self._finest *= 2
        self._best = select(problem.system, "auto", None)
        self.description = f"{self._best.method} {self._best.order:g}, {self._finest} steps"

    def reference(self, entrants: list[Entrant]) -> Array:
        halvings = 0
        if self._needs_areas and self._areas == "conditional":
            most = _REFINEMENT * self._counts[-1] ** (2 * max(e.order for e in entrants))
            halvings = max(0, math.ceil(math.log2(most / self._finest)))
        grid = self._noise(self._finest, SharedBrownian, halvings=halvings)._grid(
            self._problem.span, None
        )
        return self._run(self._problem.job(self._best, grid))["values"][:, 0]

    def exact_solution(self, exact: Callable[[float, Array], Any]) -> Array:
        problem, paths = self._problem, self._source.paths
        if not callable(exact):
            raise TypeError(f"exact must be a function exact(t, W), got {type(exact).__name__}.")
        grid = self._noise(self._common)._grid(problem.span, 1)
        idle = Entrant("", 0.5, lambda t, h, y, integrals: y)
        W = self._run(idle.job(problem, grid))["W"][:, 0]
        values = as_array(exact(problem.span[1], W), "exact(t, W)", allow_complex=True)
        wanted = (paths, *problem.initial.given_shape)
        if values.shape != wanted and (self._source.noises or values.shape != wanted[1:]):
            raise ValueError(f"exact(t, W) must have shape {wanted}, got {values.shape}.")
        return np.broadcast_to(values, wanted).reshape(paths, *problem.initial.shape)

    def timed_end(self, entrant: Entrant, steps: int) -> tuple[Array, float]:
        """Return the end states on the shared paths, and the time that `solve` would take."""
        problem, span = self._problem, self._problem.span
        alone = entrant.job(problem, self._noise(steps)._grid(span, None))
        if steps == self._counts[0]:
            Run(alone, range(1)).execute(1, progress=False)  # Compiles, or loads from the cache.
        start = time.perf_counter()
        end = self._run(alone)["values"][:, 0]
        seconds = time.perf_counter() - start
        ratio = self._common // steps
        if self._needs_areas and self._areas == "sampled":
            shared = self._noise(self._finest, SharedBrownian)
        elif ratio & (ratio - 1):  # A seed alone fixes the path only between doubled grids.
            shared = self._noise(self._common)
        else:
            return end, seconds
        return self._run(entrant.job(problem, shared._grid(span, steps)))["values"][:, 0], seconds

    def _noise(self, steps: int, kind: type[Brownian] = Brownian, **options: Any) -> Brownian:
        source = self._source
        options.update(paths=source.paths, seed=source.seed, areas=self._areas)
        return kind(source.noises, self._problem.span, steps, **options)

    def _run(self, job: Job) -> dict[str, Array]:
        require_memory(job, self._source.paths)
        return Run(job, range(self._source.paths)).execute(self._threads, progress=None).arrays
