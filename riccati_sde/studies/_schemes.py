"""The schemes in a comparison: ours by name, and the user's own as step functions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from .._engine import FieldProblem, Model, Problem, StepFunction, step_model

SchemeLike: TypeAlias = str | StepFunction | tuple[str, float | StepFunction]


def as_schemes(
    methods: SchemeLike | Sequence[SchemeLike], problem: Problem | FieldProblem
) -> dict[str, Model]:
    """Return the model of each scheme under its label."""
    entries: Any = methods
    if not isinstance(methods, list | tuple) or _is_pair(methods):
        entries = [methods]
    schemes = [_as_scheme(entry, problem) for entry in entries]
    labels = [label for label, _ in schemes]
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(
            f"methods must hold at least one scheme, and none twice; got {labels}. Name a step "
            'function of your own as ("name", function).'
        )
    return dict(schemes)


def _is_pair(entry: object) -> bool:
    if not isinstance(entry, list | tuple) or len(entry) != 2:
        return False
    return isinstance(entry[0], str) and not isinstance(entry[1], str | list | tuple)


def _as_scheme(entry: SchemeLike, problem: Problem | FieldProblem) -> tuple[str, Model]:
    if callable(entry):
        entry = getattr(entry, "__name__", "own scheme"), entry
    if not isinstance(entry, str) and not _is_pair(entry):
        raise TypeError(
            'Each entry of methods must be a name, a pair like ("magnus", 1.5), or a pair '
            f'("name", step function); got {entry!r}.'
        )
    name, detail = (entry, None) if isinstance(entry, str) else entry
    if callable(detail):
        pairs = sorted(problem.pairs)
        model = step_model(detail, problem.starts, problem.span, problem.noises, pairs)
        return name, replace(model, is_complex=problem.is_complex)
    named = problem.with_method(name, detail)
    return f"{named.scheme.method} {named.scheme.order:g}", named
