"""An outcome of the engine in the user's terms: labelled arrays, and its remarks in words."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

from ._base import Array, Remark
from ._engine import Outcome

Variables: TypeAlias = dict[str, tuple[tuple[str, ...], Array]]

_STATE_DIMS = {0: (), 1: ("state",), 2: ("row", "col")}
LONG_STEPS = (
    "The steps are long for these coefficients, and {fault}. Take at least {factor:.0f} times as "
    "many"
)
_WORDING = {
    "long steps": LONG_STEPS + ", or pass tol= in place of steps=.",
    "jump": (
        "A coefficient jumps at t = {time:.9g}, inside a step, which adds an error of first order "
        "that no estimate covers. Put the jump on the grid, or split t_span there.{advice}"
    ),
    "coarse noise": (
        "The observed path is too coarse for order {asked:g} with {steps} steps, and allows order "
        "{allowed:g}; a higher order needs more observations in each step."
    ),
    "early errors": (
        "tol holds at the end time, but earlier errors reach about {error:.1g}. To control them "
        "too, list the times in save."
    ),
    "rare errors": (
        "tol is missed: halving the steps changes the paths by {error:.1g}, and {count} of {paths} "
        "by far more than tol, as where paths part at a barrier. Their law is less affected. For "
        "each path, take a smaller tol."
    ),
    "exact in law": (
        "The paths have the right law, but do not follow the given noise to tol: the drift is too "
        "fast for its steps. Pass a Brownian with more, or seed= if the law is enough."
    ),
    "observer": (
        "With {steps} steps, x at the end meets tol but the {name} may not. Pass more steps in "
        "place of tol, and double them to see the error."
    ),
    "rough in factor": (
        "A coefficient is too rough in the factor to be tabulated to six digits, so its finest "
        "features are smoothed."
    ),
    "leaves domain": (
        "At t = {time:.3g} the equation itself leads out of its domain: at the boundary, "
        "its drift points outward or its noise does not vanish. The result is then the nearest "
        "point inside, and solves no equation."
    ),
    "damped oscillation": (
        "The steps are too long for an oscillation, which implicit steps then damp. Take at least "
        "{factor:.0f} times as many, or pass tol= in place of steps=."
    ),
    "damped noise": (
        "The noise drives modes that are faster than the steps, and implicit steps leave out most "
        "of their variance. Take more steps, or pass tol= in place of steps=."
    ),
    "richer noise": (
        "The noise was taken for {assumed!r} on trial paths, but at t = {time:.3g} it is not, so "
        "the order is lower than stated. Split t_span there."
    ),
    "poles": (
        "{count} of {paths} paths passed through a pole (see `poles` and `first_pole`), so "
        "describe u by quantiles: its mean need not exist."
    ),
    "noisy poles": (
        "The noise itself drives u through poles, and more paths go there and back within a step, "
        "so the counts are too low by a term of order 1/2."
    ),
    "failed": (
        "{count} of {paths} paths failed and hold NaN (see `failed`): they overflowed, met a pole "
        "that the method cannot pass, or need shorter steps."
    ),
}
FIELD_WORDING = {
    "failed": (
        "{count} of {paths} paths failed and hold NaN (see `failed`): they overflowed or diverged, "
        'or a field was not finite. Take shorter steps or method="implicit", or pass '
        'domain="positive" if a field has a root.'
    )
}


def describe(remarks: Iterable[Remark], wording: Mapping[str, str] | None = None) -> list[str]:
    """Word the remarks as `solve` does, but for the kinds that the caller words itself."""
    return [{**_WORDING, **(wording or {})}[kind].format(**facts) for kind, facts in remarks]


def path_variables(outcome: Outcome, name: str) -> Variables:
    """Return the arrays with their dimensions; the state is called `name`."""
    arrays = dict(outcome.arrays)
    state_dims = _STATE_DIMS[len(outcome.starts.given_shape)]
    return {
        name: (("path", "time", *state_dims), arrays.pop("values")),
        "W": (("path", "time", "noise"), arrays.pop("W")),
        **{key: (("path",), array) for key, array in arrays.items()},
    }


def path_coords(outcome: Outcome) -> dict[str, object]:
    return {"time": outcome.times, **outcome.starts.labels}
