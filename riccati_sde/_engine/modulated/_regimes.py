"""Magnus-sharp under a Markov chain, with each path's steps cut at its own switches."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial

from ..._base import Array, Matrix, Starts
from ...equations import non_commuting_pairs
from ...kernels import LANES, Chain, draw_switches, empty_blocks, modulated
from ...noise import LENGTH, OFFSET, NoiseGrid, W
from ...schemes import METHODS, Analysis, Step, Term, gauss_times, step_from_samples
from .._observer import triangular
from ..steppers import (
    BLOCK_OPERATIONS_PER_SECOND,
    Batch,
    Plan,
    collect,
    lay_out,
    linear_rule,
    magnus_remark,
    segment_length,
    tabulate_polynomials,
)
from ._model import MeanLifts, Modulated, ModulatedModel, ModulatedStepper, with_outputs

_METHOD = METHODS["magnus-sharp"]
_PROBES = np.sqrt([2, 3, 5, 6, 7, 8, 10, 15]) % 1  # of the span: where the noises must commute
_MOST_SWITCHES = 1e5  # of a path in one step; those of a block are held at once
_SWITCH_OPERATIONS = 2000  # for each noise, to find W at the switches of a block


@dataclass(frozen=True)
class RegimeModel(ModulatedModel):
    generator: Array

    def stepper(self, grid: NoiseGrid) -> "_RegimeStepper":
        return _RegimeStepper(self, grid)


def regime_model(source: Modulated, starts: Starts, generator: Array, start: int) -> RegimeModel:
    """The regimes are `source.likely`. The last noise is read from an observed path alone."""
    begin, end = source.span
    times = begin + (end - begin) * _PROBES[: None if source.varies else 1]
    matrices = np.concatenate([source.at(t, source.likely).matrices for t in times.tolist()])
    is_general = non_commuting_pairs(list(matrices.swapaxes(0, 1)[1:]))
    # The Levy areas of a step are not known piece by piece.
    noise, order = ("general", 1.0) if is_general else ("commuting", 1.5)
    reason = "Each step is cut at the true times at which the regime switches."
    return RegimeModel(
        with_outputs(source, starts, np.array([start])),
        source.span,
        matrices.shape[1],
        Analysis(noise, "magnus-sharp", order, reason),
        source,
        starts.shape[0],
        MeanLifts(source, starts),
        generator,
    )


class _RegimeStepper(ModulatedStepper):
    """The hidden rows are the time of the next switch, and the number of holding times drawn."""

    hidden = 2

    def __init__(self, model: RegimeModel, grid: NoiseGrid) -> None:
        self.model, self.grid, count = model, grid, len(model.generator)
        entries = count * (model.noises + 1) ** 3 * (model.states + 1) ** 2
        self.segment = segment_length(grid, model.varies, entries)
        rates = abs(np.diag(model.generator))
        flows = (model.generator + np.diag(rates)).cumsum(axis=1)
        self.chain = Chain(rates, flows / np.where(rates > 0, flows[:, -1], 1)[:, None])
        # The mean number of switches, were the span's length exponentially distributed.
        discounted = np.eye(count) / (grid.span[1] - grid.span[0]) - model.generator
        start = int(model.starts.values[0, -1, 0])
        self.switches = np.linalg.lstsq(discounted, rates, rcond=0)[0][start] / grid.steps
        if not self.switches <= _MOST_SWITCHES:
            raise ValueError(
                f"The regime switches about {self.switches:.1e} times in each of {grid.steps} "
                f"steps, and at most {_MOST_SWITCHES:.0e} fit. Take more steps, or check the "
                "units of the generator."
            )

    def plan(self, first: int, last: int) -> Plan:
        return _RegimePlan(self, first, last)


class _RegimePlan(Plan):
    def __init__(self, stepper: _RegimeStepper, first: int, last: int) -> None:
        model, grid = stepper.model, stepper.grid
        source, regimes = model.source, model.source.likely
        self.first, self._grid, self._chain = first, grid, stepper.chain
        step, weights = _sample(source, grid, first, last)
        size = step.drift.shape[-1]
        elements = collect(_terms_of_piece(step, grid, first, last), stepper.real)
        polynomials, self.request = tabulate_polynomials(
            [element.weight for element in elements] or [[]], model.noises, 1.5, (LENGTH, OFFSET)
        )
        units = np.append(model.lifts.units[: model.states], 1)[:size]
        basis, _, norm = lay_out(
            elements, size, np.max(step.h), None, 2.0 ** np.log2(units).round()
        )
        self.remark = magnus_remark(step, 1.5, units)
        ends = grid.times(np.arange(first + 1, last + 1 if source.varies else first + 2))
        outputs = np.array([source.outputs(t, regimes) for t in ends.tolist()])
        is_last = source.has_cost and last == grid.steps
        self._tables = modulated.RegimeTables(
            polynomials,
            basis,
            linear_rule(basis, units, grid.steps),
            model.states,
            len(regimes),
            np.reshape(grid.lengths(first, last), (-1, 1)),
            triangular(weights)
            .reshape(len(weights), -1)[:, : None if source.has_cost else 0]
            .copy(),
            outputs.reshape(len(ends), -1),
            triangular(source.terminal(regimes)).ravel() if is_last else np.empty(0),
        )
        self._switches = stepper.switches
        one_pass = 100 + len(regimes) * basis.values.shape[1] + 12 * size**2 * np.clip(norm, 1, 1e4)
        operations = (
            one_pass * (1 + stepper.switches) + _SWITCH_OPERATIONS * model.noises * stepper.switches
        )
        self.seconds = operations / BLOCK_OPERATIONS_PER_SECOND

    def advance(
        self, batch: Batch, steps: range, integrals: Array, slots: Array, stop: Array
    ) -> Array:
        tables, blocks, rows = self._tables, len(batch.state), batch.state.shape[2] - 2
        basis, count = tables.basis, tables.regimes
        if len(basis.values) > count:
            these = slice((steps.start - self.first) * count, (steps.stop - self.first) * count)
            basis = basis._replace(values=basis.values[these], norms=basis.norms[these])
        tables = tables._replace(
            basis=basis,
            lengths=self.rows(tables.lengths, steps),
            weights=self.rows(tables.weights, steps),
            outputs=self.rows(tables.outputs, steps),
            terminal=tables.terminal[: None if steps.stop == self._grid.steps else 0],
        )
        snapshots = empty_blocks(blocks, int(slots.max()) + 1, 1, rows)
        work = empty_blocks(
            modulated.regime_work_size(tables, self.request.width, self.request.noises)
        )
        switches = self._draw(batch, steps)
        modulated.advance_in_regimes(
            tables, switches, integrals, batch.state, slots, snapshots, work, stop
        )
        return snapshots

    def _draw(self, batch: Batch, steps: range) -> modulated.Switches:
        """Move each path's chain to the end of the steps, and find the noise at its switches."""
        grid, state, first_path = self._grid, batch.state[:, 0], batch.blocks.start * LANES
        nodes = grid.times(np.arange(steps.start, steps.stop + 1)) - grid.span[0]
        clocks, paths = grid.clocks(batch.blocks, steps), len(state) * LANES
        room = found = LANES + int(2 * self._switches * len(steps) * paths)
        while found >= room:
            room, after = found + 1, state.take([-4, -2, -1], axis=1)
            counts, shares = np.empty((3, room), np.int64), np.empty(room)
            found = draw_switches(
                self._chain, clocks, nodes, first_path, after, empty_blocks(2), counts, shares
            )
        state[:, -2:], (path, step, regime), shares = (
            after[:, 1:],
            counts[:, :found],
            shares[:found],
        )
        values = np.empty((2 * grid.noises - 1, found))
        values[0] = (
            shares * np.broadcast_to(grid.lengths(steps.start, steps.stop), len(steps))[step]
        )
        if found and grid.noises > 1:
            noise = grid.within_steps(
                first_path + path, steps.start + step, shares, grid.noises - 1
            )
            values[1:] = noise.reshape(-1, found)
        starts = np.append(0, np.bincount(path, minlength=paths).cumsum())
        cursors = np.empty((3, LANES), np.int64)
        return modulated.Switches(starts, step, regime, values, cursors, self.request.pairs)


def _sample(source: Modulated, grid: NoiseGrid, first: int, last: int) -> tuple[Step, Array]:
    """Return the steps with one regime after another in each, and their weights.

    Without offsets, the steps act on x alone.
    """
    times = gauss_times(grid, first, last, 2) if source.varies else np.array([[grid.span[0]]])
    matrices, weights = zip(
        *(source.at(t, source.likely) for t in times.ravel().tolist()), strict=True
    )
    stack, samples = np.reshape(matrices, (len(times), -1, *matrices[0].shape[1:])), []
    for sample in stack if stack[..., -1].any() else stack[..., :-1, :-1]:
        drift, *diffusions = sample.swapaxes(0, 1)
        samples.append([drift - sum(a @ a for a in diffusions) / 2, *diffusions])
    lengths = grid.lengths(first, last)
    h = np.repeat(lengths, len(source.likely))[:, None, None] if np.size(lengths) > 1 else lengths
    step = step_from_samples([samples[0], samples[-1]], h if source.varies else np.max(h), 0.0)
    at_times = np.reshape(weights, (*times.shape, *weights[0].shape))
    if not (source.varies and source.has_cost):
        return step, at_times[0]
    # The weight of a reference that moves is a quadratic in time, which three samples give exactly.
    middle = np.array([source.at(t, source.likely).weight for t in times.mean(axis=0).tolist()])
    early, late = at_times
    return step, np.stack(
        [middle, 3**0.5 * (late - early), 6 * (early + late - 2 * middle)], axis=1
    )


def _terms_of_piece(step: Step, grid: NoiseGrid, first: int, last: int) -> Iterator[Term]:
    """The scheme's terms for any part of a step, whose length is then one more integral."""
    assert _METHOD.terms is not None
    length = Polynomial([0, 1])
    unseen = float(np.mean(grid.unseen_variance(first, last) / grid.lengths(first, last)))
    terms: Iterator[Term] = _METHOD.terms(
        replace(step, h=length, unseen_variance=unseen * length), 1.5
    )  # type: ignore[assignment]
    for names, factor, matrix in terms:
        for power, coefficient in enumerate((factor * length**0).coef):
            if coefficient:
                yield (*names, *[LENGTH] * power), coefficient, matrix
    rates: dict[tuple[object, ...], Matrix] = {
        W(i): rate for i, rate in step.diffusion_rates.items()
    }
    for name, rate in {LENGTH: step.drift_rate, **rates}.items():
        yield (name, OFFSET), 1.0, rate
