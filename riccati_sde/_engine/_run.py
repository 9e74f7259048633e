"""The door of the engine: from a model and options to arrays, with remarks on them."""

from dataclasses import dataclass, replace

import numpy as np

from .._base import Array, Attributes, Remark, Starts
from ..noise import Saves
from ._job import Job
from ._lazy import lazy_arrays
from ._model import Model
from ._observer import Observer
from ._options import RunOptions
from ._tolerance import choose_steps


@dataclass(frozen=True)
class Outcome:
    """`arrays` are over the paths, and lazy under `chunks`.

    They are `values` (path, time, *shape), `W` (path, time, noise) and `failed`; for a Riccati
    equation `poles` and `first_pole`; and the totals of an observer.
    """

    arrays: dict[str, Array]
    times: Array
    starts: Starts
    attrs: Attributes
    remarks: list[Remark]


def run(model: Model, options: RunOptions, observer: Observer | None = None) -> Outcome:
    """Choose the steps if `tol` is given, and take them on all paths."""
    paths, accuracy = options.count_paths(model.starts), {}
    options = options if model.direction > 0 else options.mirrored()
    save = options.save
    if options.tol is None:
        grid = options.grid(model.noises, model.span, options.steps)
        grid.direction = model.direction
        if isinstance(options.steps, np.ndarray) and options.saves_all:
            save = options.steps  # The labels are then the caller's own numbers.
        remarks = [model.doubt(grid)]
    else:
        grid, error, remarks = choose_steps(model, options, observer)
        accuracy = {"tol": options.tol, "estimated_error": error}
    job = Job(model, model.stepper(grid), Saves(save, grid), observer)

    scheme = model.scheme
    attainable = grid.attainable_order(needs_areas=scheme.noise == "general")
    if scheme.noise != "none" and attainable < scheme.order and model.attributes():
        facts = {"asked": scheme.order, "steps": grid.steps, "allowed": attainable}
        remarks.insert(0, Remark("coarse noise", facts) if options.order else None)
        why = f"The observed path is too coarse for more than order {attainable:g}."
        scheme = replace(scheme, order=attainable, reason=f"{scheme.reason} {why}")

    if options.chunks is None:
        done = job.compute(range(paths), options)
        arrays, doubt = done.arrays, done.doubt
        remarks += _remarks_on(arrays, model)
    else:
        arrays = lazy_arrays(job, paths, options)
        with np.errstate(all="ignore"):
            doubt = job.stepper.plan(0, min(job.stepper.segment, grid.steps)).doubt
    remarks.append(None if accuracy else doubt)  # A measured error settles the doubt.

    arrays["values"] = arrays["values"].reshape(paths, len(job.saves), *model.starts.given_shape)
    attrs: Attributes = {"method": scheme.method, "order": scheme.order, "reason": scheme.reason}
    attrs |= {**model.attributes(), **accuracy, "steps": grid.steps, **grid.provenance()}
    if model.direction < 0 and "first_pole" in arrays:
        arrays["first_pole"] = -arrays["first_pole"]
    times = model.direction * job.saves.times() + 0.0
    return Outcome(arrays, times, model.starts, attrs, [r for r in remarks if r])


def _remarks_on(arrays: dict[str, Array], model: Model) -> list[Remark | None]:
    paths, failed = len(arrays["failed"]), np.count_nonzero(arrays["failed"])
    crossed = np.count_nonzero(arrays.get("poles", 0))
    return [
        Remark("poles", {"count": crossed, "paths": paths}) if crossed else None,
        Remark("noisy poles", {}) if crossed and model.has_noisy_poles else None,
        Remark("failed", {"count": failed, "paths": paths}) if failed else None,
    ]
