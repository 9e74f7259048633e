"""Threads that share a list of tasks, while the main thread stays free for Ctrl-C."""

import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import nullcontext
from typing import Any

import numpy as np

from .._base import single_threaded_blas
from ..kernels import is_watched

_QUIET_SECONDS = 2.0  # A shorter run needs no progress bar.


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """A context that owns the threads, the flag that stops the kernels, and the progress bar.

    The threads end with the context, so the process is safe to fork between runs.
    """

    def __init__(self, threads: int, total: int, progress: bool | None) -> None:
        self.threads, self.stop = threads, np.zeros(1, np.int64)
        self._pool: ThreadPoolExecutor | None = None
        self._bar: Any = None
        self._total, self._done, self._lock = total, 0, threading.Lock()
        delay = 0.0 if progress else _QUIET_SECONDS if progress is None and is_watched() else np.inf
        self._show_from = time.monotonic() + delay

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop[0] = 1
        if self._pool is not None:
            self._pool.shutdown()
        if self._bar is not None:
            self._bar.close()

    def share(
        self, task: Callable[[int], None], count: int, inline: bool, calls_blas: bool
    ) -> None:
        """Run task(0), ..., task(count - 1)."""
        numbers = iter(range(count))
        limit = single_threaded_blas if calls_blas else lambda per_thread: nullcontext()

        def work() -> None:
            # Overflow is found in the results and flagged there.
            with np.errstate(all="ignore"), limit(per_thread=True):
                while not self.stop[0]:
                    with self._lock:
                        number = next(numbers, None)
                    if number is None:
                        return
                    task(number)

        with limit(per_thread=False):
            return work() if inline else self._in_pool(work, count)

    def _in_pool(self, work: Callable[[], None], count: int) -> None:
        self._pool = self._pool or ThreadPoolExecutor(self.threads, "riccati_sde")
        pending = {self._pool.submit(work) for _ in range(min(self.threads, count))}
        while pending:
            finished, pending = wait(pending, timeout=0.1, return_when=FIRST_EXCEPTION)
            for future in finished:
                future.result()

    def report(self, amount: int) -> None:
        """Count finished work, from any thread."""
        with self._lock:
            self._done += amount
            if self._bar is not None:
                self._bar.update(amount)
            elif time.monotonic() >= self._show_from:
                from tqdm import tqdm

                self._bar = tqdm(
                    total=self._total, initial=self._done, unit="step", unit_scale=True
                )
