"""Everything that a caller may choose about a run, checked once."""

from dataclasses import dataclass, replace
from typing import Self

from .._base import Save, Seed, Span, Starts, as_count, as_number, as_seed, as_word
from ..noise import AREAS, MAX_PATHS, Brownian, NoiseGrid, ObservedPath

_MOST_THREADS = 4096  # Beyond that, the number is a slip.


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The options of `solve`. Without `noise`, `seed` becomes the integer that replays it."""

    steps: int | None = None
    tol: float | None = None
    paths: int | None = None
    seed: Seed = None
    noise: Brownian | ObservedPath | None = None
    areas: str = "sampled"
    method: str = "auto"
    order: float | None = None
    save: Save = "all"
    chunks: int | None = None
    threads: int | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        checked: dict[str, object] = {"areas": as_word(self.areas, "areas", AREAS)}
        for name, most in (("paths", MAX_PATHS), ("chunks", MAX_PATHS), ("threads", _MOST_THREADS)):
            value = getattr(self, name)
            if name == "chunks" and isinstance(value, dict) and set(value) == {"path"}:
                value = value["path"]
            checked[name] = None if value is None else as_count(value, name, maximum=most)
        if self.steps is not None:
            checked["steps"] = as_count(self.steps, "steps")
        if self.progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, got {self.progress!r}.")
        if self.noise is None:
            checked["seed"] = as_seed(self.seed)
        else:
            self._require_noise()
        if self.tol is not None:
            self._require_room_for_tolerance()
            checked["tol"] = as_number(self.tol, "tol", positive=True)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def count_paths(self, starts: Starts) -> int:
        counts = {"paths": self.paths, "initial": starts.paths}
        counts["noise"] = None if self.noise is None else self.noise.paths
        given = {name: count for name, count in counts.items() if count is not None}
        if len(set(given.values())) > 1:
            found = ", ".join(f"{count} from {name}" for name, count in given.items())
            raise ValueError(f"The numbers of paths must agree, got {found}.")
        return next(iter(given.values()), 1)

    def grid(self, noises: int, span: Span, steps: int | None) -> NoiseGrid:
        """Return so many steps, or all that the noise has."""
        if self.noise is None:
            if steps is None:
                raise ValueError("Give steps (how many) or tol (the error wanted); got neither.")
            noise = Brownian(noises, span, steps, paths=1, seed=self.seed, areas=self.areas)
            return noise._grid(span, None)
        if self.noise.noises != noises:
            raise ValueError(
                f"noise must have one Wiener process for each of the {noises} diffusions, got "
                f"{self.noise.noises}."
            )
        return self.noise._grid(span, steps)

    def for_pilot(self, paths: int) -> Self:
        """Return the options of a small, quiet run. Its own seed makes its choice repeatable."""
        source = self.noise if isinstance(self.noise, Brownian) else self
        return replace(self, paths=paths, seed=0, areas=source.areas, noise=None, progress=False)

    def _require_noise(self) -> None:
        if not isinstance(self.noise, Brownian | ObservedPath):
            raise TypeError(
                f"noise must be a Brownian or an ObservedPath, got {type(self.noise).__name__}. "
                "Wrap your own values as ObservedPath(times, W)."
            )
        if self.seed is not None:
            raise ValueError("Give seed or noise, not both: the noise already fixes the paths.")

    def _require_room_for_tolerance(self) -> None:
        if self.steps is not None:
            raise ValueError("Give steps or tol, not both: tol chooses the steps.")
        if isinstance(self.noise, ObservedPath):
            raise ValueError(
                "tol cannot be used with an ObservedPath, whose error depends on what happened "
                "between the observations. Pass steps, or leave both out to use every observation."
            )
