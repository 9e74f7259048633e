"""The one way to step anything along Wiener paths: `run(model, options, observer)`."""

from ._coupled import CoupledRuns
from ._distances import euclidean_distance, subspace_distance
from ._equation import as_model
from ._model import Model, step_model
from ._observer import Observer, QuadraticCost, Tally
from ._options import RunOptions
from ._problem import Problem, as_problem
from ._run import Outcome, run
from .fields import FieldProblem
from .steppers import (
    BLOCK_OPERATIONS_PER_SECOND,
    Batch,
    Integrals,
    Plan,
    SeriesStepper,
    StepFunction,
    Stepper,
    columns_in_blocks,
    empty_snapshots,
    matrices_by_path,
    segment_length,
)
