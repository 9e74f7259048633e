"""What every benchmark shares: a stopwatch, and the row that it reports."""

import time
from typing import NamedTuple


class Row(NamedTuple):
    case: str
    measured: str
    target: str = ""
    met: bool | None = None


def best_time(function, repeats=3):
    """Return the least wall time of `repeats` calls, after one that warms the caches."""
    function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)
