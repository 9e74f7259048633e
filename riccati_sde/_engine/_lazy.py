"""A run as Dask arrays, with one task for each chunk of paths."""

from dataclasses import replace

from .._base import Array
from ._job import Job
from ._options import RunOptions

_MAX_CHUNKS = 10**5  # Dask takes minutes to build a larger graph.


def lazy_arrays(job: Job, paths: int, options: RunOptions) -> dict[str, Array]:
    """Return the arrays of a run without computing them.

    A task depends on the job and its path numbers alone, so it may be repeated on any worker.
    """
    chunk = options.chunks or paths
    job.require_memory(min(paths, chunk))
    if paths > _MAX_CHUNKS * chunk:
        raise ValueError(
            f"chunks is the number of paths in a chunk, and {chunk} gives more than "
            f"{_MAX_CHUNKS:,} tasks. Pass at least chunks={-(-paths // _MAX_CHUNKS)}."
        )
    try:
        import dask.array
    except ImportError as error:
        raise ImportError(
            'chunks= needs Dask. Install the extra with: pip install "riccati_sde[dask]"'
        ) from error
    pieces = [range(start, min(start + chunk, paths)) for start in range(0, paths, chunk)]
    # Dask runs a task on each core, so more threads would oversubscribe them.
    quiet = replace(options, threads=options.threads or 1, progress=False)
    shared = dask.delayed((job, quiet), traverse=False)
    tasks = [dask.delayed(_compute)(shared, piece.start, piece.stop) for piece in pieces]
    return {
        name: dask.array.concatenate(
            [
                dask.array.from_delayed(task[name], (len(piece), *shape), kind)
                for task, piece in zip(tasks, pieces, strict=True)
            ]
        )
        for name, (shape, kind) in job.layout().items()
    }


def _compute(shared: tuple[Job, RunOptions], start: int, stop: int) -> dict[str, Array]:
    job, options = shared
    return job.compute(range(start, stop), options).arrays
