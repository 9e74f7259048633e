"""Keeping BLAS to one thread while our own threads, or Dask's, already fill the cores."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

# The limit belongs to the whole process, and only the thread that set it can lift it. So one run
# at a time holds it, on behalf of any others.
_holder = threading.Lock()
_libraries = cache(ThreadpoolController)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    with ExitStack() as stack:
        if _holder.acquire(blocking=False):
            stack.callback(_holder.release)
            stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
        yield
