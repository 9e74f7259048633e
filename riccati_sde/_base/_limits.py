"""Limits on size, which are checked before anything large is built."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_WHERE_UNKNOWN = 2.0**38  # bytes; Windows does not tell, so only the absurd is refused
_UNCHECKED = 2.0**26  # bytes; less than the package itself takes, and not worth asking about
_PROCESS, _GROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse to take `needed` bytes if they are not there. `what` is the plural that needs them."""
    if needed > _UNCHECKED and needed > (usable := min(_limits(), default=_WHERE_UNKNOWN)):
        raise ValueError(
            f"{what} need {needed / 1e9:,.1f} GB, and this process may take "
            f"{max(usable, 0) / 1e9:,.1f} GB more. {remedy}"
        )


def _limits() -> Iterator[float]:
    """Yield the bytes that are left under the machine's memory, ulimit, and each control group."""
    mapped = resident = data = 0
    with suppress(AttributeError, ValueError, OSError):
        page = os.sysconf("SC_PAGE_SIZE")
        with suppress(OSError):
            pages = (_PROCESS / "statm").read_text().split()
            mapped, resident, data = (page * int(pages[n]) for n in (0, 1, 5))
        yield page * os.sysconf("SC_PHYS_PAGES") - resident
    with suppress(ImportError):
        import resource

        for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - used
    for file in _group_limits():
        with suppress(OSError, ValueError):  # It may be absent, or say "max".
            yield int(file.read_text()) - resident


def _group_limits() -> Iterator[Path]:
    with suppress(OSError):
        for line in (_PROCESS / "cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            for folder in (path := Path(group.lstrip("/")), *path.parents):
                if not controllers:
                    yield _GROUPS / folder / "memory.max"
                elif "memory" in controllers.split(","):
                    yield _GROUPS / "memory" / folder / "memory.limit_in_bytes"
