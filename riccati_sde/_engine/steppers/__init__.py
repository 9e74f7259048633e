"""What lies between a scheme and the kernels: its tables, the states of a batch, and poles."""

from ._callback import CallbackStepper, Integrals, StepFunction
from ._collocation import (
    MOST_ITERATIONS,
    NEWTON_SHARE,
    ODE,
    STAGES,
    Resolvent,
    Step,
    collocation_stages,
    interpolate,
    radau_rule,
)
from ._direct import DirectStepper
from ._poles import PoleLog
from ._resolution import variation_doubt
from ._series import SeriesStepper
from ._stepper import (
    BLOCK_OPERATIONS_PER_SECOND,
    Batch,
    Plan,
    Stepper,
    columns_in_blocks,
    empty_snapshots,
    matrices_by_path,
    segment_length,
)
