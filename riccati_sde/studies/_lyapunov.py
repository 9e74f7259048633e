"""The Lyapunov exponents of a linear equation."""

import math
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._base import Array, Seed, Starts, as_count, as_span, require_memory, result
from .._engine import CoupledRuns, RunOptions, as_problem
from .._report import LONG_STEPS, describe
from ..equations import LinearSDE
from ..noise import NoiseGrid
from ._growth import Growth, orthonormalised
from ._statistics import mean_with_error, student_quantile

_WARM_UP = 1 / 8  # of the span; the frames then turn into place at a small share of the cost
_PERIODS = 16  # into which a run is cut, so that a single path has a standard error too
_ENOUGH_PATHS = 8  # for a standard error from their own spread
_CERTAINTY = 1 - 1e-4  # A bias is reported only if chance would hardly explain it,
_BIAS_IN_ERRORS, _BIAS_SHARE = 2.0, 0.01  # and if it matters beside the error and the exponent.
_NEGLIGIBLE = 1e-9  # of the fastest rate, or of one over a step
_HALVING_GAIN = 3.0  # At weak order 2, doubling the step adds three times the bias.
_TOLD_APART = 2.0  # times the scatter of one path; equal exponents show a gap of about one
_MISTURNED = 0.05  # of that scatter; exponents that are told apart have no larger a bias
_CLEAR = 100.0  # times that scatter; nothing is left of the bias, and the square cannot overflow
_MOST_TIME_CONSTANTS = 1e11  # Each costs a sub-step, so more would take hours.


def lyapunov_exponents(
    equation: LinearSDE,
    t_span: ArrayLike,
    *,
    steps: int,
    paths: int,
    seed: Seed,
    count: int | None = None,
) -> xr.Dataset:
    r"""Measure the rates at which the paths of a linear equation grow.

    With the solution :math:`Y(t) = Q(t) R(t)` from a generic matrix, :math:`R` upper triangular,

    .. math:: \lambda_k = \lim_{t \to \infty} \frac{1}{t} \log |R_{kk}(t)| .

    Almost every path decays if :math:`\lambda_1 < 0`, even where the mean square grows.

    Parameters
    ----------
    equation : LinearSDE
        With n states. Offsets play no part: the exponents say how two solutions move apart.
    t_span : (float, float)
        The start and the end. Nothing overflows, however long it is.
    steps : int
        The number of equal steps of ``"magnus-sharp"``.
    paths : int
        The number of paths. The standard error falls as (paths x span)^(-1/2).
    seed : int, SeedSequence, Generator or None
        The result's `seed` attribute replays the run.
    count : int, optional
        How many exponents to find, from the top; by default all n.

    Returns
    -------
    xarray.Dataset
        `exponents`, largest first, and their `standard_error`, over `index`. The error comes from
        the spread between the paths, or with fewer than 8, between 16 periods of each. It
        includes the bias of exponents that are too close for the span to tell apart.

    Warns
    -----
    SolverWarning
        If the steps bias an exponent, if the two halves of the span disagree on one, or if the
        span is too short to tell two apart.

    Notes
    -----
    A run over an eighth of the span, on other noise, first turns the frames into place. It is
    repeated with steps twice as long, which measures their bias.

    Examples
    --------
    The exponent of dy = y dt + 2y dW is 1 - 2^2 / 2, though its mean grows.

    >>> import riccati_sde as rs
    >>> equation = rs.LinearSDE(1, [2], calculus="ito")
    >>> found = rs.studies.lyapunov_exponents(equation, (0, 1e4), steps=1000, paths=64, seed=1)
    >>> round(found.exponents.item(), 1)
    -1.0
    """
    span, steps = as_span(t_span), as_count(steps, "steps")
    options = RunOptions(paths=as_count(paths, "paths"), seed=seed, method="magnus-sharp")
    model, copies = _as_growth(equation, span, count, options)
    count = None if count is None else as_count(count, "count")
    model, bias = _warmed_up(model, options, steps)
    runs = CoupledRuns(model, options, [steps], steps, model.scheme.order)
    grid = runs.grid(steps)
    rates, weights, _ = _rates(model, runs, grid, _period_ends(grid))
    # A longer period counts for more, but its length is no part of the spread.
    mean = (rates * weights).mean(axis=(0, 1))
    weighted = mean + (rates - mean) * weights

    def samples(rates: Array) -> Array:
        by_exponent = rates.reshape(*rates.shape[:2], -1, copies).mean(axis=-1)
        if len(rates) >= _ENOUGH_PATHS:
            return by_exponent.mean(axis=1)
        return by_exponent.reshape(-1, by_exponent.shape[-1])

    exponents, errors = mean_with_error(samples(weighted))
    repulsion = _repulsion(samples(weighted), runs.paths)
    # Any exponent beyond those that were asked for only shows how close it is.
    wanted = np.argsort(-exponents, kind="stable")[:count]
    exponents, errors, repulsion = exponents[wanted], errors[wanted], repulsion[wanted]
    fastest = max(abs(exponents).max(), steps / (span[1] - span[0]))
    harmless = np.fmax(_BIAS_IN_ERRORS * errors, _BIAS_SHARE * abs(exponents))
    harmless = np.fmax(harmless, _NEGLIGIBLE * fastest)
    notes = describe(filter(None, [model.remark_on(grid)]), {"long steps": LONG_STEPS + "."})
    if excess := _proven_bias(samples(bias)[:, wanted], harmless):
        notes.append(f"The steps bias an exponent by about {excess:.1g}. Take more of them.")
    half = rates.shape[1] // 2
    change = rates[:, :half] - rates[:, -half:]
    if half and (excess := _proven_bias(samples(change)[:, wanted] / 2, harmless)):
        notes.append(
            f"An exponent differs by {2 * excess:.1g} between the halves of t_span, so it has not "
            "settled. Take a longer span."
        )
    if excess := repulsion[repulsion > harmless].max(initial=0):
        notes.append(
            "Some exponents are too close to tell apart on this span, which pushes them apart by "
            f"up to {excess:.1g} each. standard_error includes that. Take a longer span; more "
            "paths do not help."
        )
    variables = {
        "exponents": ("index", exponents),
        "standard_error": ("index", np.hypot(errors, repulsion)),
    }
    attrs = {"method": model.scheme.method, **model.attributes()}
    attrs |= {"steps": steps, "paths": runs.paths, "seed": str(options.seed)}
    return result(variables, {"index": np.arange(len(wanted))}, attrs, notes)


def _as_growth(
    equation: LinearSDE, span: tuple[float, float], count: int | None, options: RunOptions
) -> tuple[Growth, int]:
    """Return the model with random frames, and how many of its columns stand for one exponent.

    It has one exponent more than `count`, if there is one, since that may bias the last.
    """
    if not isinstance(equation, LinearSDE):
        raise TypeError(
            f"equation must be a LinearSDE, got {type(equation).__name__}. For another kind, pass "
            "its linearisation."
        )
    size = equation._state_shape(sum(span) / 2, None)[0]
    count = size if count is None else min(as_count(count, "count", maximum=size) + 1, size)
    homogeneous = LinearSDE(equation.drift, equation.diffusions, calculus=equation.calculus)
    problem = as_problem(homogeneous, np.zeros(size), span, options)
    if (
        length := problem.rates(np.array([sum(span) / 2]))[0] * np.ptp(span)
    ) > _MOST_TIME_CONSTANTS:
        raise ValueError(
            f"t_span holds {length:.1e} time constants of the equation's fastest mode, and each "
            "costs a sub-step. Shorten it, and take more paths."
        )
    copies = 2 if problem.system.structure.is_complex else 1
    shape = options.paths or 1, copies * size + 1, copies * count
    require_memory(
        8.0 * (_PERIODS + 1) * 4 * math.prod(shape),
        f"{shape[0]:,} frames of {size:,} rows and {count:,} columns",
        "Ask for fewer exponents with count=, or take fewer paths.",
    )
    frames = orthonormalised(np.random.default_rng(options.seed).standard_normal(shape))  # type: ignore[arg-type]
    return Growth(_as_starts(frames), span, problem.noises, problem.scheme, problem.system), copies


def _as_starts(states: Array) -> Starts:
    frames = states.copy()
    frames[:, -1] = 0
    return Starts(frames, frames.shape[1:], len(frames))


def _warmed_up(model: Growth, options: RunOptions, steps: int) -> tuple[Growth, Array]:
    """Return the model with frames that are in place, and the steps' bias in the rates."""
    start, end = model.span
    coarse = math.ceil(_WARM_UP * steps / 2)
    early = replace(model, span=(start, start + (end - start) * min(2 * coarse / steps, 1)))
    other_seed = np.random.SeedSequence(options.seed).spawn(1)[0]  # type: ignore[arg-type]
    runs = CoupledRuns(
        early, replace(options, seed=other_seed), [coarse], 2 * coarse, model.scheme.order
    )
    times = _period_ends(runs.grid(coarse))
    rough, *_ = _rates(early, runs, runs.grid(coarse), times)
    fine, _, frames = _rates(early, runs, runs.grid(2 * coarse), times)
    return replace(model, starts=_as_starts(frames)), (rough - fine) / _HALVING_GAIN


def _period_ends(grid: NoiseGrid) -> Array:
    return grid.times(np.unique(np.linspace(0, grid.steps, _PERIODS + 1).round().astype(np.int64)))


def _rates(
    model: Growth, runs: CoupledRuns, grid: NoiseGrid, times: Array
) -> tuple[Array, Array, Array]:
    """Return rates over (path, period, col), the periods' relative lengths and the last frames."""
    states = runs.run(model, grid, times)["values"]
    if not np.isfinite(states).all():
        raise ValueError("The coefficients are too large for float64. Check their units.")
    lengths = np.diff(times)[:, None]
    return np.diff(states[:, :, -1], axis=1) / lengths, lengths / lengths.mean(), states[:, -1]


def _repulsion(samples: Array, paths: int) -> Array:
    """Return the bias to allow for in each exponent, from samples over (sample, exponent).

    A frame turns to the direction that has grown most so far. Where the gap between two exponents
    is within the scatter of one path, chance decides which that is, so the upper one comes out too
    high and the lower one too low. They may then be equal.
    """
    exponents, (gaps, errors) = samples.mean(axis=0), mean_with_error(-np.diff(samples))
    if len(samples) == 1:
        return np.zeros_like(exponents)  # The standard error is infinite already.
    scatter = np.maximum(errors * math.sqrt(paths), np.finfo(float).tiny)
    clearance = np.minimum(abs(gaps), _CLEAR * scatter) / scatter
    is_apart = clearance > _TOLD_APART
    cluster = np.append(0, np.cumsum(is_apart))
    centres = np.bincount(cluster, exponents) / np.bincount(cluster)
    # Beyond that, the warm-up still leaves a few frames on the wrong direction.
    left = is_apart * _MISTURNED * scatter * np.exp(-_WARM_UP * clearance**2 / 2)
    return abs(exponents - centres[cluster]) + np.append(left, 0) + np.append(0, left)


def _proven_bias(samples: Array, harmless: Array) -> float:
    """Return the largest mean that is beyond chance and more than harmless, or 0."""
    mean, error = mean_with_error(samples)
    chance = student_quantile(len(samples), _CERTAINTY) * error
    return float(abs(mean)[abs(mean) > np.fmax(chance, harmless)].max(initial=0))
