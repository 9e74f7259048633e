"""Any of the user's equations as a model."""

from numpy.typing import ArrayLike

from ..equations import SDE, Equation
from ._options import RunOptions
from ._problem import Problem, as_problem
from .fields import FieldProblem, as_field_problem


def as_model(
    equation: Equation | SDE, initial: ArrayLike, t_span: ArrayLike, options: RunOptions
) -> Problem | FieldProblem:
    if isinstance(equation, SDE):
        return as_field_problem(equation, initial, t_span, options)
    if not isinstance(equation, Equation):
        raise TypeError(
            f"equation must be a RiccatiSDE or a LinearSDE or an SDE, got {type(equation).__name__}"
            ". A RiccatiField f becomes an equation with RiccatiSDE(f), and a function with SDE(f)."
        )
    return as_problem(equation, initial, t_span, options)
