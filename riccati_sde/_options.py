"""The options of a run that concern its noise and its execution, checked."""

from typing import Any

from ._base import Starts, as_count, as_seed
from .noise import Brownian, ObservedPath
from .noise._brownian import MAX_PATHS
from .noise._grid import NoiseGrid


class NoiseChoice:
    """Where the noise comes from, and how many paths there are."""

    def __init__(self, noises: int, initial: Starts, paths: Any, seed: Any, noise: Any) -> None:
        if noise is not None:
            _require_noise(noise, noises, seed)
        self.noises, self.noise = noises, noise
        self.seed = noise.seed if isinstance(noise, Brownian) else as_seed(seed)
        counts = {
            "paths": None if paths is None else as_count(paths, "paths", maximum=MAX_PATHS),
            "initial": initial.paths,
            "noise": None if noise is None else noise.paths,
        }
        given = {name: count for name, count in counts.items() if count is not None}
        if len(set(given.values())) > 1:
            found = ", ".join(f"{count} from {name}" for name, count in given.items())
            raise ValueError(f"The numbers of paths must agree, got {found}.")
        self.paths: int = next(iter(given.values()), 1)

    def grid(self, span: tuple[float, float], steps: Any) -> NoiseGrid:
        if self.noise is not None:
            return self.noise._grid(span, None if steps is None else as_count(steps, "steps"))
        if steps is None:
            raise ValueError("Give steps (how many) or tol (the error wanted); got neither.")
        return Brownian(self.noises, span, steps, paths=self.paths, seed=self.seed)._grid(
            span, None
        )


def _require_noise(noise: Any, noises: int, seed: Any) -> None:
    if not isinstance(noise, Brownian | ObservedPath):
        raise TypeError(
            f"noise must be a Brownian or an ObservedPath, got {type(noise).__name__}. Wrap your "
            "own values as ObservedPath(times, W)."
        )
    if seed is not None:
        raise ValueError("Give seed or noise, not both: the noise already fixes the paths.")
    if noise.noises != noises:
        raise ValueError(
            f"noise must have one Wiener process for each of the {noises} diffusions, got "
            f"{noise.noises}."
        )


def execution_options(chunks: Any, threads: Any, progress: Any) -> dict[str, Any]:
    if isinstance(chunks, dict) and set(chunks) == {"path"}:
        chunks = chunks["path"]
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, got {progress!r}.")
    return {
        "chunks": None if chunks is None else as_count(chunks, "chunks"),
        "threads": None if threads is None else as_count(threads, "threads", maximum=4096),
        "progress": progress,
    }
