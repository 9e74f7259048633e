"""The door of the engine: from a model and options to arrays, with remarks on them."""

from dataclasses import dataclass, replace

import numpy as np

from .._base import Array, Attributes, Remark, Starts
from ..noise import Saves
from ._job import Job
from ._lazy import in_chunks, lazy_arrays
from ._model import Model, Solved, Steps
from ._observer import Observer
from ._options import RunOptions
from ._tolerance import choose_steps

_SETTLED_BY_PILOT = "long steps", "damped oscillation", "damped noise"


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
    paths = options.count_paths(model.starts)
    options = options if model.direction > 0 else options.mirrored()
    model = model.suited_to(options, observer is not None)
    chosen: Steps | Solved
    if options.tol is None:
        grid = options.grid(model.noises, model.span, options.steps)
        grid.direction = model.direction
        chosen = Steps(grid, np.nan, [model.remark_on(grid, observer is not None)])
    else:
        shortcut = None if observer else model.shortcut(options)
        chosen = shortcut or choose_steps(model, options, observer)
        if isinstance(chosen, Steps) and chosen.model:
            model = chosen.model

    scheme, remarks = model.scheme, []
    if isinstance(chosen, Solved):
        arrays, times, steps = chosen.arrays, chosen.times, chosen.steps
        scheme = chosen.scheme or scheme
        remarks = _remarks_on(arrays, model)
        arrays = arrays if options.chunks is None else in_chunks(arrays, options.chunks)
        grid = options.grid(model.noises, model.span, 1)
    else:
        grid, steps = chosen.grid, chosen.grid.steps
        arrays, times, remarks = _take_steps(model, options, observer, chosen)
        attainable = grid.attainable_order(needs_areas=scheme.noise == "general")
        if scheme.noise != "none" and attainable < scheme.order and model.attributes():
            facts = {"asked": scheme.order, "steps": steps, "allowed": attainable}
            remarks.insert(0, Remark("coarse noise", facts) if options.order else None)
            why = f"The observed path is too coarse for more than order {attainable:g}."
            scheme = replace(scheme, order=attainable, reason=f"{scheme.reason} {why}")

    arrays["values"] = arrays["values"].reshape(paths, len(times), *model.starts.given_shape)
    if model.direction < 0 and "first_pole" in arrays:
        arrays["first_pole"] = -arrays["first_pole"]
    attrs: Attributes = {"method": scheme.method, "order": scheme.order, "reason": scheme.reason}
    attrs |= model.attributes()
    if options.tol is not None:
        attrs |= {"tol": options.tol, "estimated_error": float(chosen.error)}
    attrs |= {"steps": steps, **grid.provenance()}
    times = model.direction * times + 0.0
    return Outcome(arrays, times, model.starts, attrs, [remark for remark in remarks if remark])


def _take_steps(
    model: Model, options: RunOptions, observer: Observer | None, chosen: Steps
) -> tuple[dict[str, Array], Array, list[Remark | None]]:
    grid, paths, remarks = chosen.grid, options.count_paths(model.starts), list(chosen.remarks)
    # The caller's own numbers then label the times.
    is_listed = isinstance(options.steps, np.ndarray) and options.saves_all
    saves = Saves(options.steps if is_listed else options.save, grid)
    job = Job(model, model.stepper(grid), saves, observer)
    if options.chunks is None:
        done = job.compute(range(paths), options)
        arrays, remark = done.arrays, done.remark
        remarks.append(chosen.audit(arrays["values"], saves.times()) if chosen.audit else None)
        remarks += _remarks_on(arrays, model)
    else:
        arrays, remark = lazy_arrays(job, paths, options)
    is_settled = options.tol is not None and remark and remark.kind in _SETTLED_BY_PILOT
    return arrays, saves.times(), [*remarks, None if is_settled else remark]


def _remarks_on(arrays: dict[str, Array], model: Model) -> list[Remark | None]:
    paths, failed = len(arrays["failed"]), np.count_nonzero(arrays["failed"])
    crossed = np.count_nonzero(arrays.get("poles", 0))
    return [
        Remark("poles", {"count": crossed, "paths": paths}) if crossed else None,
        Remark("noisy poles", {}) if crossed and model.has_noisy_poles else None,
        Remark("failed", {"count": failed, "paths": paths}) if failed else None,
    ]
