"""What every part shares: reading inputs, coefficients, results, warnings and limits on size."""

from ._blas import single_threaded_blas
from ._dates import as_dates, spans_in_years
from ._inputs import as_array, as_count, as_matrix, as_number, as_seed, as_span, as_word
from ._labels import (
    TABLES,
    Axes,
    LabelLists,
    by_name,
    indexed,
    is_unlabelled,
    label_lists,
    order_of,
    plain_text,
    require_one_order,
)
from ._limits import require_memory
from ._results import as_labels, result, stored_format
from ._rounding import EPSILON, OVERFLOW, ROUNDING, SINGLE_EPSILON, SINGLE_ROUNDING, SUMMED_ROUNDING
from ._shapes import Shaped, is_asymmetric
from ._starts import PER_PATH_ADVICE, Starts, as_starts
from ._times import (
    are_equal_steps,
    as_asked,
    as_times,
    even_times,
    inner_ends,
    matches,
    nearest_times,
    nudged,
    precision_of,
    sample_count,
    sample_numbers,
    sample_times,
    snapped,
    time_rounding,
    time_slack,
    without_summed_rounding,
)
from ._types import Array, Attributes, CoefficientLike, Matrix, Save, Seed, Span
from ._version import __version__
from ._warnings import Remark, SolverWarning, warn, withheld
