"""Equations with any fields, stepped in NumPy."""

from ._model import FieldProblem, as_field_problem
