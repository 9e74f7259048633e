"""Telling someone who waits that the kernels are being compiled."""

import sys

from numba.core import event

_NOTICE = "riccati_sde: compiling for this processor, which takes about 10 seconds, once."


def is_watched() -> bool:
    """Tell whether the process runs in a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


class _Notice(event.Listener):
    """numba starts this event only for a function that is not in its cache."""

    is_given = False

    def on_start(self, started: event.Event) -> None:
        is_ours = (started.data["dispatcher"].py_func.__module__ or "").startswith(__package__)
        if is_ours and not self.is_given and is_watched():
            self.is_given = True
            print(_NOTICE, file=sys.stderr, flush=True)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())
