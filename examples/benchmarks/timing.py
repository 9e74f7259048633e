"""What every benchmark shares: a stopwatch, and the row that it reports."""

import time
from typing import NamedTuple


class Row(NamedTuple):
    case: str
    measured: str
    target: str = ""
    met: bool | None = None


def best_time(function, repeats=3, patience=0):
    """Return the least wall time of `repeats` calls, after one that warms the caches.

    Calls go on for `patience` seconds, which gives rivals the same chance of a quiet spell.
    """
    function()
    times = []
    while len(times) < repeats or sum(times) < patience:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def best_times(functions, rounds=9):
    """Time functions in turns, so that a slow spell of the machine hits all of them alike."""
    times = [[best_time(function, 1) for function in functions] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]
