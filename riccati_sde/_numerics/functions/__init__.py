"""Users' functions: calling them, tables that stand for them, and the scan of what they do."""

from ._arguments import takes_factor, uses_time
from ._array_functions import ArrayFunction, LatestValues, SharedPart
from ._breaks import pinpoint, shared_breaks
from ._coefficient import Check, Coefficient, call, first_value
from ._curve import Curve, as_function, is_over_time, labels_of
from ._scan import ROUGHLY, SCANNED_TIMES, scan
from ._signals import (
    ENTRIES_AT_ONCE,
    GOLDEN_RATIO,
    Signals,
    coefficient_signals,
    condensed,
    erratic,
    known_breaks,
    probe_times,
)
from ._tables import FIRST_CELLS, CubicTable, bins_of, first_edges, tabulate
from ._variation import Variation
