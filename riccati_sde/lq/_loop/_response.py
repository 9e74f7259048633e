"""A response whose labels are plotted as text. Importing this loads python-control."""

import copy

import control

from ..._base import plain_text


class TimeResponse(control.TimeResponseData):
    def plot(self, *args: object, **options: object) -> "control.ControlPlot":
        """Plot the signals; matplotlib would take what stands between two $ for mathematics."""
        shown = copy.copy(self)
        for name in ("output_labels", "state_labels", "input_labels"):
            setattr(shown, name, list(map(plain_text, getattr(self, name))))
        return control.TimeResponseData.plot(shown, *args, **options)
