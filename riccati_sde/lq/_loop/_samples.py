"""A discrete loop on random paths. Its w_i are the increments of W over sqrt(dt)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from ..._base import Array, Starts, as_asked, as_word, even_times, sample_count, sample_numbers
from ..._engine import (
    BLOCK_OPERATIONS_PER_SECOND,
    Batch,
    Model,
    Plan,
    RunOptions,
    Stepper,
    columns_in_blocks,
    empty_snapshots,
    matrices_by_path,
    run,
    segment_length,
)
from ..._factors import Regimes
from ..._report import path_variables
from ...kernels import empty_blocks, take_samples
from ...noise import NoiseGrid, Request, as_save_times
from ...schemes import Analysis
from .._model import quadratic
from ._loop import Loop
from ._paths import LoopPaths

_SCHEME = Analysis("additive", "recursion", 0.5, "The plant is discrete, so its steps are exact.")


def run_samples(loop: Loop, starts: Starts, options: RunOptions) -> LoopPaths:
    span, dt, regimes, n = loop.span, loop.dynamics.dt, loop.dynamics.regimes, loop.problem.n
    count = sample_count(span, dt)
    is_own = options.tol is None and options.order is None and options.method == "auto"
    if not is_own or not np.array_equal(count if options.steps is None else options.steps, count):
        raise ValueError(
            f"A discrete plant takes exactly its {count} samples of dt = {dt:g}, so leave out "
            "steps, tol, method and order."
        )
    has_jitter = loop.jitter(span[0], regimes) is not None
    shown: slice | Array = slice(None)
    save, own_times = options.save, None
    if not isinstance(save, str):
        # The cost is read at the end, and the noise in u from the next sample.
        own_times = as_save_times(save)
        asked = sample_numbers(own_times, span, dt, "save")
        if asked[0] < 0 or asked[-1] > count or (np.diff(asked) <= 0).any():
            raise ValueError(
                f"save must be increasing times within t_span = {span}, got {own_times}."
            )
        needed = np.unique([*asked, *np.minimum(asked + has_jitter, count), count])
        save, shown = even_times(span, count, needed), np.searchsorted(needed, asked)
    else:
        save = as_word(save, "save", ("all", "end"))

    first = loop.factor.start if isinstance(loop.factor, Regimes) else 0
    values = np.pad(starts.values, [(0, 0), (0, 2), (0, 0)])
    values[:, n] = first
    noises = loop.dynamics.noises + (regimes is not None)
    model = _Samples(
        replace(starts, values=values, given_shape=(n + 2,)), span, noises, _SCHEME, loop
    )
    outcome = run(model, replace(options, steps=count, save=save))

    state, W, times = outcome.arrays["values"], outcome.arrays["W"], outcome.times
    z, y = np.concatenate([state[..., :n], np.ones_like(state[..., :1])], axis=-1), state[..., n]
    gains = loop.gains(times, regimes).reshape(len(times), -1, loop.problem.m, n + 1)
    final = loop.problem.terminal(span[1], regimes).reshape(-1, n + 1, n + 1)
    u, cost = np.zeros(()), state[:, -1, n + 1]
    if (jitter := loop.jitters(times, regimes)) is not None:
        w = (np.diff(W, axis=1, append=W[:, -1:]) / np.sqrt(dt))[..., : loop.dynamics.noises]
        jitter = jitter.reshape(len(times), len(final), -1, *gains.shape[-2:])
    with np.errstate(all="ignore"):
        for regime, weight in enumerate(final):
            here = -np.einsum("tis,pts->pti", gains[:, regime], z)
            if jitter is not None:
                here = here - np.einsum("tkis,pts,ptk->pti", jitter[:, regime], z, w)
            u = np.where((y == regime)[..., None], here, u) if regime else here
            cost = cost + np.where(y[:, -1] == regime, quadratic(weight, z[:, -1]), 0)
    arrays = {"values": state[:, shown, :n], "W": W[:, shown], "failed": outcome.arrays["failed"]}
    labels = times if own_times is None else as_asked(times[shown], own_times)
    outcome = replace(outcome, arrays=arrays, times=labels)
    del outcome.attrs["order"]
    variables = path_variables(outcome, "x") | {"u": (("path", "time", "input"), u[:, shown])}
    if regimes is not None:
        variables["y"] = ("path", "time"), y[:, shown]
    if loop.problem.has_cost:
        variables["cost"] = ("path",), cost
    return LoopPaths(outcome, variables)


@dataclass(frozen=True)
class _Samples(Model):
    loop: Loop

    def stepper(self, grid: NoiseGrid) -> Stepper:
        return _SampleStepper(self.loop, grid)


class _SampleStepper(Stepper):
    """The state is (x, regime, cost)."""

    is_complex = False

    def __init__(self, loop: Loop, grid: NoiseGrid) -> None:
        self.loop, self.grid, problem = loop, grid, loop.problem
        entries = loop.dynamics.regime_count * (2 + grid.noises) * (problem.size + problem.m) ** 2
        self.segment = segment_length(grid, loop.varies, entries)

    def plan(self, first: int, last: int) -> Plan:
        return _SamplePlan(self.loop, self.grid, first, last if self.loop.varies else first + 1)

    def start(self, values: Array, blocks: int) -> Array:
        return columns_in_blocks(values, blocks)

    def read(self, snapshots: Array) -> Array:
        return matrices_by_path(snapshots)


class _SamplePlan(Plan):
    def __init__(self, loop: Loop, grid: NoiseGrid, first: int, last: int) -> None:
        problem, regimes, chain = loop.problem, loop.dynamics.regimes, loop.dynamics.chain
        times, n, m = grid.times(np.arange(first, last)), problem.n, problem.m
        terms, gains = problem.over(times, regimes), loop.gains(times, regimes)[..., None, :, :]
        if (jitter := loop.jitters(times, regimes)) is not None:
            gains = np.concatenate([gains, jitter], axis=-3)
        rows = np.concatenate([terms.drift[..., None, :n, :], terms.noise[..., :n, :]], axis=-3)
        weight = np.triu(terms.weight) + np.triu(terms.weight, 1)

        # Each table is over (second factor, sum, first factor), as the kernel lays them out.
        moved = n + 1 + m
        noises = np.append(n, moved + n + 1 + np.arange(grid.noises))
        tables = [(-gains, noises, n + 1), (rows, noises, moved)]
        tables.append((weight[..., None, :], np.arange(moved), moved + n))
        program, factors = [], []
        for table, second, sums in tables:
            table = table.reshape(len(times), loop.dynamics.regime_count, *table.shape[-3:])
            # In this order, neighbouring terms go to different sums, and need not wait.
            k, a, i = np.nonzero(table.any(axis=(0, 1)).mT)
            program.append(np.column_stack([sums + i, a, second[k]]))
            factors.append(table[..., k, i, a])
        self._program = np.concatenate(program).astype(np.int64)
        self._factors = np.ascontiguousarray(
            np.concatenate(factors, axis=-1).reshape(len(times), -1)
        )
        self._thresholds = np.zeros((1, 1))
        if chain is not None:
            beyond = chain[:, ::-1].cumsum(axis=1)[:, ::-1]  # exactly zero where nothing follows
            self._thresholds = -ndtri(np.roll(beyond / beyond[:, :1], -1, axis=1))
        self._inputs, self._work = m, moved + 2 * n + 3 + grid.noises
        self._scale = loop.dynamics.dt**-0.5
        self.first, self.request = first, Request(grid.noises, (), _SCHEME.order)
        self.seconds = (3 * self._factors.shape[1] + 4 * self._work) / BLOCK_OPERATIONS_PER_SECOND

    def advance(
        self, batch: Batch, steps: range, integrals: Array, slots: Array, stop: Array
    ) -> Array:
        snapshots, work = empty_snapshots(batch.state, slots), empty_blocks(self._work)
        take_samples(
            self._program, self.rows(self._factors, steps), self._thresholds, self._inputs,
            self._scale, integrals, batch.state, slots, snapshots, work, stop,
        )  # fmt: skip
        return snapshots
