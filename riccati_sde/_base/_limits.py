"""Limits on size, which are checked before anything large is built."""

import os

_WHERE_UNKNOWN = 2.0**38  # bytes; Windows does not tell, so only the absurd is refused


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse to take `needed` bytes if they are not there. `what` is the plural that needs them."""
    if needed > (usable := _usable_bytes()):
        raise ValueError(
            f"{what} need {needed / 1e9:,.1f} GB, and this machine has {usable / 1e9:,.1f} GB. "
            + remedy
        )


def _usable_bytes() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _WHERE_UNKNOWN
