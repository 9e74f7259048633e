"""What lies between a scheme and the kernels: its tables, the states of a batch, and poles."""

from ._basis import collect, lay_out
from ._callback import CallbackStepper, Integrals, PythonStepper, StepFunction
from ._direct import DirectStepper, riccati_rates
from ._exact import ExactStepper
from ._poles import ON_BOUNDARY, REAL_ROOT, PoleLog, pencil_roots
from ._polynomials import tabulate_polynomials
from ._resolution import magnus_remark, reading_times, stability_remark, variation_remark
from ._series import SeriesStepper, TooStiff, linear_rule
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
