"""Holding BLAS to one thread for a while."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_libraries = cache(ThreadpoolController)
# A limit for the whole process can be lifted only by the thread that set it. So one run at a time
# holds it, on behalf of any others.
_holder = threading.Lock()


@contextmanager
def single_threaded_blas(*, per_thread: bool) -> Iterator[None]:
    """Keep BLAS to one thread, where more would only compete for the cores.

    MKL and OpenMP builds take a limit `per_thread`, which each worker must set for itself. The
    others take one for the process.
    """
    blas = _libraries().select(user_api="blas")
    files = [lib["filepath"] for lib in blas.info() if _is_per_thread(lib) == per_thread]
    with ExitStack() as stack:
        if not per_thread and _holder.acquire(blocking=False):
            stack.callback(_holder.release)
        elif not per_thread:
            files = []
        if files:
            stack.enter_context(blas.select(filepath=files).limit(limits=1))
        yield


def _is_per_thread(library: dict[str, object]) -> bool:
    return library["internal_api"] == "mkl" or library.get("threading_layer") == "openmp"
