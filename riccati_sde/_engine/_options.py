"""Everything that a caller may choose about a run, checked once."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._base import (
    EPSILON,
    SINGLE_EPSILON,
    Array,
    Save,
    Seed,
    Span,
    Starts,
    are_equal_steps,
    as_array,
    as_count,
    as_number,
    as_seed,
    as_word,
    even_times,
    precision_of,
    time_slack,
)
from ..noise import (
    AREAS,
    MAX_PATHS,
    Brownian,
    NoiseGrid,
    ObservedPath,
    StretchGrid,
    TreeGrid,
    as_save_times,
)
from ..schemes import ALL_METHODS

_MOST_THREADS = 4096  # Beyond that, the number is a slip.


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The options of `solve`. Without `noise`, `seed` becomes the integer that replays it."""

    steps: Any = None  # a count, or an array of times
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
            checked["steps"] = _as_steps(self.steps)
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

    @property
    def saves_all(self) -> bool:
        return isinstance(self.save, str) and as_word(self.save, "save", ("all", "end")) == "all"

    @property
    def is_automatic(self) -> bool:
        return (
            self.order is None and as_word(self.method, "method", ("auto", *ALL_METHODS)) == "auto"
        )

    def count_paths(self, starts: Starts) -> int:
        counts = {"paths": self.paths, "initial": starts.paths}
        counts["noise"] = None if self.noise is None else self.noise.paths
        given = {name: count for name, count in counts.items() if count is not None}
        if len(set(given.values())) > 1:
            found = ", ".join(f"{count} from {name}" for name, count in given.items())
            raise ValueError(f"The numbers of paths must agree, got {found}.")
        return next(iter(given.values()), 1)

    def grid(self, noises: int, span: Span, steps: int | Array | None) -> NoiseGrid:
        """Return so many steps, those between the listed times, or all that the noise has."""
        if self.noise is not None and self.noise.noises != noises:
            raise ValueError(
                f"noise must have one Wiener process for each of the {noises} diffusions, got "
                f"{self.noise.noises}."
            )
        times = _spanning(steps, span) if isinstance(steps, np.ndarray) else None
        if self.noise is not None:
            return self.noise._grid(span, steps) if times is None else self.noise._grid_at(times)  # type: ignore[arg-type]
        if steps is None:
            raise ValueError("Give steps (how many) or tol (the error wanted); got neither.")
        if times is not None and not self._stand_for_a_count(times):
            root = Brownian(noises, span, 1, paths=1, seed=self.seed, areas=self.areas)
            # A result that shows all its times can be replayed by them, to the last digit.
            is_replayable = self.tol is None or self.saves_all
            return (TreeGrid if is_replayable else StretchGrid)(root, times, shares_leaves=False)
        count = int(steps) if times is None else len(times) - 1
        noise = Brownian(noises, span, count, paths=1, seed=self.seed, areas=self.areas)
        return noise._grid(span, None)

    def mirrored(self) -> Self:
        """Return the options for the time -t; a list may run either way."""
        if self.noise is not None:
            raise ValueError("noise cannot be used with a backward t_span, which has none.")
        steps, save = self.steps, self.save
        if isinstance(steps, np.ndarray):
            steps = np.sort(-steps)
        if not isinstance(save, str):
            times = -as_save_times(save).astype(np.result_type(np.asarray(save), np.float32))
            save = times[::-1] if times[0] > times[-1] else times
        return replace(self, steps=steps, save=save)

    def for_pilot(self, paths: int) -> Self:
        """Return the options of a small, quiet run. Its own seed makes its choice repeatable."""
        source = self.noise if isinstance(self.noise, Brownian) else self
        return replace(self, paths=paths, seed=0, areas=source.areas, noise=None, progress=False)

    def _stand_for_a_count(self, times: Array) -> bool:
        """Tell whether listed times get the Wiener paths of so many equal steps.

        Only the powers of two share their paths with all other lists, and `tol` keeps to those.
        """
        is_power_of_two = (len(times) - 1).bit_count() == 1
        return are_equal_steps(times) and (self.tol is None or is_power_of_two)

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


def _as_steps(value: object) -> int | Array:
    if isinstance(value, str) or not np.iterable(value):
        return as_count(value, "steps")
    times = as_array(value, "steps")
    gaps = np.diff(times.ravel())
    if times.ndim != 1 or not len(gaps) or not ((gaps > 0).all() or (gaps < 0).all()):
        raise ValueError(
            "steps must be a count, or the increasing times of a grid with both its ends and no "
            f"time twice; got {np.array2string(times, threshold=6)}."
        )
    is_single = precision_of(value) > EPSILON
    if is_single and are_equal_steps(times, SINGLE_EPSILON):
        return even_times((times[0], times[-1]), len(times) - 1)
    return times


def _spanning(times: Array, span: Span) -> Array:
    """Return the times with the span's own ends."""
    slack = time_slack(span, abs(np.diff(times)[[0, -1]]), SINGLE_EPSILON)
    if (abs(times[[0, -1]] - span) > slack).any():
        raise ValueError(
            "steps, as a list of times, must increase from one end of t_span to the other; it "
            f"runs from {times[0]:.12g} to {times[-1]:.12g}. For a number of steps, pass that."
        )
    return np.concatenate([span[:1], times[1:-1], span[1:]])
