"""A run as Dask arrays, with one task for each chunk of paths."""

import pickle
import threading
from contextlib import nullcontext, suppress
from dataclasses import replace
from types import ModuleType

from .._base import Array, Remark, require_memory
from ._job import Job, Segment
from ._options import RunOptions

_MAX_CHUNKS = 10**5  # Dask takes minutes to build a larger graph.
_calls_python = threading.RLock()  # A step function need not be safe in threads.


def lazy_arrays(
    job: Job, paths: int, options: RunOptions
) -> tuple[dict[str, Array], Remark | None]:
    """Return the arrays of a run without computing them, and any remark on its steps.

    A task depends on the job and its path numbers alone, so it may be repeated on any worker.
    """
    chunk = options.chunks or paths
    job.require_memory(min(paths, chunk))
    if paths > _MAX_CHUNKS * chunk:
        raise ValueError(
            f"chunks is the number of paths in a chunk, and {chunk} gives more than "
            f"{_MAX_CHUNKS:,} tasks. Pass at least chunks={-(-paths // _MAX_CHUNKS)}."
        )
    dask = _dask()
    tables = _tabulated(job)
    remark = next((table.plan.remark for table in tables if table.plan.remark), None)
    job = replace(job, tables=tables)
    pieces = [range(start, min(start + chunk, paths)) for start in range(0, paths, chunk)]
    # Dask runs a task on each core, so more threads would oversubscribe them.
    quiet = replace(options, threads=options.threads or 1, progress=False)
    shared = dask.delayed((_frozen(job), quiet), traverse=False)
    tasks = [dask.delayed(_compute)(shared, piece.start, piece.stop) for piece in pieces]
    arrays = {}
    for name, (shape, kind) in job.layout().items():
        parts = zip(tasks, pieces, strict=True)
        arrays[name] = dask.array.concatenate(
            [dask.array.from_delayed(task[name], (len(p), *shape), kind) for task, p in parts]
        )
    return arrays, remark


def in_chunks(arrays: dict[str, Array], chunk: int) -> dict[str, Array]:
    """Return arrays that are already computed as Dask arrays."""
    return {name: _dask().array.from_array(a, (chunk, *a.shape[1:])) for name, a in arrays.items()}


def _dask() -> ModuleType:
    try:
        import dask.array
    except ImportError as error:
        raise ImportError(
            'chunks= needs Dask. Install the extra with: pip install "riccati_sde[dask]"'
        ) from error
    return dask


def _tabulated(job: Job) -> list[Segment]:
    """Call the coefficients now: later, what they refer to may have changed."""
    segments = job.segments()
    first, steps = next(segments), job.stepper.grid.steps
    if len(first.steps) < steps:
        require_memory(
            _bytes_in(vars(first.plan)) * steps / len(first.steps),
            f"The coefficients of {steps:,} steps, which a lazy run evaluates in advance,",
            "Take fewer steps, or leave out chunks=.",
        )
    return [first, *segments]


def _bytes_in(value: object) -> int:
    if isinstance(value, dict | tuple | list):
        return sum(map(_bytes_in, value.values() if isinstance(value, dict) else value))
    return getattr(value, "nbytes", 0)


def _frozen(job: Job) -> Job:
    """Copy a step function with the values that it closes over, since it cannot be tabulated."""
    import cloudpickle

    if job.stepper.runs_python:
        with suppress(TypeError, pickle.PicklingError):
            return pickle.loads(cloudpickle.dumps(job))
    return job


def _compute(shared: tuple[Job, RunOptions], start: int, stop: int) -> dict[str, Array]:
    job, options = shared
    with _calls_python if job.stepper.runs_python else nullcontext():
        return job.compute(range(start, stop), options).arrays
