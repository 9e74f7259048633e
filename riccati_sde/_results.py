"""From the arrays of a run to a labelled Dataset, with its size check and its warning."""

import math
import os
from typing import Any

import numpy as np
import xarray as xr

from ._base import __version__, warn
from ._stepping._lazy import lazy_arrays
from ._stepping._run import Job, Run

FORMAT_VERSION = 1
POLE_REMARK = (
    "passed through a pole (see `poles` and `first_pole`), so describe u by quantiles: its mean "
    "need not exist."
)
_STATE_DIMS = {0: (), 1: ("state",), 2: ("row", "col")}
_WORKING_BYTES = 64  # for each path, beside its results
_MAX_CHUNKS = 10**5


def deliver(
    job: Job,
    paths: int,
    name: str,
    attrs: dict[str, Any],
    notes: list[str],
    *,
    chunks: int | None,
    threads: int | None,
    progress: bool | None,
) -> xr.Dataset:
    """Run the job, or describe it to Dask, and label the result. `name` is that of the state."""
    require_memory(job, min(paths, chunks or paths))
    if chunks is None:
        run = Run(job, range(paths)).execute(threads, progress)
        arrays, doubt, notes = run.arrays, run.doubt, [*notes, *_remarks(run.arrays, job)]
    else:
        if paths > _MAX_CHUNKS * chunks:
            raise ValueError(
                f"chunks is the number of paths in a chunk, and {chunks} gives more than "
                f"{_MAX_CHUNKS:,} tasks. Pass at least chunks={-(-paths // _MAX_CHUNKS)}."
            )
        with np.errstate(all="ignore"):
            doubt = job.stepper.plan(0, min(job.stepper.segment, job.stepper.grid.steps)).doubt
        arrays = lazy_arrays(job, paths, chunks, threads)
    if doubt and "estimated_error" not in attrs:  # A measured error settles the doubt.
        notes = [*notes, doubt]

    shape, grid = job.initial.given_shape, job.stepper.grid
    values = arrays.pop("values").reshape(paths, len(job.saves), *shape)
    variables = {
        name: (("path", "time", *_STATE_DIMS[len(shape)]), values),
        "W": (("path", "time", "noise"), arrays.pop("W")),
        **{key: (("path",), array) for key, array in arrays.items()},
    }
    attrs = stamped({**attrs, "steps": grid.steps, **grid.provenance()}, notes)
    return xr.Dataset(variables, {"time": job.saves.times(), **job.initial.labels}, attrs)


def stamped(attrs: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    """Add the versions to the attributes, and give the notes as one warning that is also kept."""
    attrs = {**attrs, "version": __version__, "format_version": FORMAT_VERSION}
    if notes:
        attrs["warning"] = " ".join(notes)
        warn(attrs["warning"])
    return attrs


def require_memory(job: Job, paths: int) -> None:
    per_path = sum(
        math.prod(shape) * np.dtype(kind).itemsize for shape, kind in job.layout().values()
    )
    needed, installed = (
        paths * (per_path + _WORKING_BYTES) + 16 * len(job.saves),
        _installed_bytes(),
    )
    if needed > installed:
        raise ValueError(
            f"{paths:,} paths at {len(job.saves):,} times need {needed / 1e9:,.1f} GB, and this "
            f'machine has {installed / 1e9:,.1f} GB. Store fewer times, with save="end" or a list '
            "of times, or work through fewer paths at once with chunks=."
        )


def _installed_bytes() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows does not tell.
        return 2.0**38


def _remarks(arrays: dict[str, Any], job: Job) -> list[str]:
    paths, remarks = len(arrays["failed"]), []
    if crossed := np.count_nonzero(arrays.get("poles", 0)):
        remarks.append(f"{crossed} of {paths} paths {POLE_REMARK}")
        if job.has_noisy_poles:
            remarks.append(
                "The noise itself drives u through poles, and more paths go there and back within "
                "a step, so the counts are too low by a term of order 1/2."
            )
    if failed := np.count_nonzero(arrays["failed"]):
        remarks.append(
            f"{failed} of {paths} paths failed and hold NaN (see `failed`): they overflowed, met "
            "a pole that the method cannot pass, or need shorter steps."
        )
    return remarks
