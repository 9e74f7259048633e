"""What the engine, lq and hedging share, so that all three see the same problem in time."""

from .functions import (
    ENTRIES_AT_ONCE,
    FIRST_CELLS,
    GOLDEN_RATIO,
    SCANNED_TIMES,
    ArrayFunction,
    Check,
    Coefficient,
    CubicTable,
    Curve,
    Signals,
    Variation,
    as_function,
    bins_of,
    call,
    coefficient_signals,
    condensed,
    erratic,
    first_edges,
    first_value,
    is_over_time,
    known_breaks,
    labels_of,
    probe_times,
    scan,
    shared_breaks,
    tabulate,
    takes_factor,
    uses_time,
)

__all__ = ["Curve"]
