"""The schemes in a comparison: ours by name, and the user's own as step functions."""

from dataclasses import dataclass
from typing import Any

from .._problem import Problem
from .._stepping._callback import CallbackStepper, StepFunction
from .._stepping._run import Job
from ..noise._grid import NoiseGrid, Saves
from ..schemes import Analysis
from ..schemes._selection import select


@dataclass(frozen=True)
class Entrant:
    """`order` sets the sub-steps for areas; a step function gets those of order 1."""

    label: str
    order: float
    scheme: Analysis | StepFunction

    def job(self, problem: Problem, grid: NoiseGrid) -> Job:
        if isinstance(self.scheme, Analysis):
            return problem.job(self.scheme, grid)
        shape, pairs = problem.initial.given_shape, sorted(problem.system.structure.pairs)
        stepper = CallbackStepper(self.scheme, shape, grid, pairs, self.order, problem.is_complex)
        return Job(stepper, problem.initial, Saves("end", grid))


def as_entrants(methods: Any, problem: Problem) -> list[Entrant]:
    is_list = isinstance(methods, list | tuple) and not _is_pair(methods)
    entrants = [_as_entrant(entry, problem) for entry in (methods if is_list else [methods])]
    labels = [entrant.label for entrant in entrants]
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(
            f"methods must hold at least one scheme, and none twice; got {labels}. Name a step "
            'function of your own as ("name", function).'
        )
    return entrants


def _is_pair(entry: Any) -> bool:
    is_two = isinstance(entry, list | tuple) and len(entry) == 2
    return is_two and isinstance(entry[0], str) and not isinstance(entry[1], str | list | tuple)


def _as_entrant(entry: Any, problem: Problem) -> Entrant:
    if callable(entry):
        return Entrant(getattr(entry, "__name__", "own scheme"), 1.0, entry)
    if not isinstance(entry, str) and not _is_pair(entry):
        raise TypeError(
            'Each entry of methods must be a name, a pair like ("magnus", 1.5), or a pair '
            f'("name", step function); got {entry!r}.'
        )
    name, detail = (entry, None) if isinstance(entry, str) else entry
    if callable(detail):
        return Entrant(name, 1.0, detail)
    scheme = select(problem.system, name, detail)
    return Entrant(f"{scheme.method} {scheme.order:g}", scheme.order, scheme)
