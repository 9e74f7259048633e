"""A run as Dask arrays, with one task for each chunk of paths."""

from typing import Any

from .._base import Array
from ._run import Job, Run


def lazy_arrays(job: Job, paths: int, chunk: int, threads: int | None) -> dict[str, Any]:
    """Return the arrays of a run without computing them.

    A task depends on the job and its path numbers alone, so it may be repeated on any worker.
    """
    try:
        import dask.array
    except ImportError as error:
        raise ImportError(
            'chunks= needs Dask. Install the extra with: pip install "riccati_sde[dask]"'
        ) from error
    shared = dask.delayed(job, traverse=False)
    pieces = [range(start, min(start + chunk, paths)) for start in range(0, paths, chunk)]
    # Dask runs a task on each core, so more threads would oversubscribe them.
    tasks = [dask.delayed(_compute)(shared, p.start, p.stop, threads or 1) for p in pieces]
    return {
        name: dask.array.concatenate(
            [
                dask.array.from_delayed(task[name], (len(piece), *shape), kind)
                for task, piece in zip(tasks, pieces, strict=True)
            ]
        )
        for name, (shape, kind) in job.layout().items()
    }


def _compute(job: Job, start: int, stop: int, threads: int) -> dict[str, Array]:
    return Run(job, range(start, stop)).execute(threads, progress=False).arrays
