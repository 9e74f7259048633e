"""How the kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.dispatcher import Dispatcher

# numba notices a change only in a kernel's own file, not in the files that it calls into.
_SOURCES = sorted(Path(__file__).parent.rglob("*.py"))
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:10]

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Without allocation there is no need for reference counts, which threads would fight over.
_INTERNAL = {**_OPTIONS, "no_cpython_wrapper": True, "_nrt": False}


def kernel(function: Callable[..., object], allocates: bool = True) -> Any:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    function.__qualname__ += f"_{_DIGEST}"
    options = {**_OPTIONS, "nogil": True, "_nrt": allocates}
    try:
        compiled = njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable, so each process compiles for itself.
        return njit(**options)(function)
    _forgive_faults(compiled)
    return compiled


def _forgive_faults(compiled: Dispatcher) -> None:
    """Let a broken cache, or a full disk, cost a compilation and no more."""
    cache = getattr(compiled, "_cache", None)
    if cache is None:  # Compilation is switched off.
        return
    load, save = cache.load_overload, cache.save_overload

    def load_overload(signature: object, context: object) -> object:
        try:
            return load(signature, context)
        except Exception:  # Unpickling a damaged file may raise anything.
            with suppress(OSError):
                cache.flush()  # An empty index lets the next save succeed.
            return None

    def save_overload(signature: object, result: object) -> None:
        with suppress(Exception):
            save(signature, result)

    cache.load_overload, cache.save_overload = load_overload, save_overload


def lean_kernel(function: Callable[..., object]) -> Any:
    """Compile a `kernel` that allocates nothing. It is quicker to compile, and to run."""
    return kernel(function, allocates=False)


def routine(function: Callable[..., object]) -> Any:
    """Compile a function that only kernels call. It must not allocate."""
    return njit(**_INTERNAL)(function)


def array_routine(function: Callable[..., object]) -> Any:
    """Compile a `routine` that makes arrays."""
    return njit(**{**_INTERNAL, "_nrt": True})(function)


def inlined(function: Callable[..., object]) -> Any:
    """Compile a small function whose vectors must stay in registers."""
    return njit(forceinline=True, **_INTERNAL)(function)
