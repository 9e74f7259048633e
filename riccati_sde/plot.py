"""Pictures of results. Each function takes a Dataset and an optional Axes, and returns the Axes."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter

from ._base import Array, as_count, plain_text

__all__ = ["convergence", "paths", "work_precision"]

_BANDS = ((0.05, 0.95), (0.25, 0.75))
_MARKERS = "osD^v<>Ph*"
_MARKED_POLES = 500  # More marks would hide the bands.


def paths(
    result: xr.Dataset,
    ax: Axes | None = None,
    *,
    variable: str | None = None,
    entry: int | tuple[int, ...] | None = None,
    samples: int = 8,
) -> Axes:
    """Plot one entry over time: its median, quantile bands, some paths, and the first poles.

    Parameters
    ----------
    result : xarray.Dataset
        From `solve` or `lq.simulate`.
    ax : matplotlib.axes.Axes, optional
    variable : str, optional
        By default the state: `x`, `u` or `y`. Of a complex one, the real part is shown.
    entry : int or (int, int), optional
        The index into a vector or a matrix; by default the first.
    samples : int
        How many single paths to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The figure is not shown.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> price = rs.LinearSDE(0.03, [0.2], calculus="ito")
    >>> rs.plot.paths(rs.solve(price, 1, (0, 1), steps=12, paths=99, seed=1)).get_xlabel()
    'time'
    """
    values, label = _entry_over_time(result, variable, entry)
    ax, times = ax or _new_axes(), result["time"].values
    if len(values) > 1:
        known = np.isfinite(values).any(axis=0)
        quantiles = np.full((5, len(times)), np.nan)
        quantiles[:, known] = np.nanquantile(
            values[:, known], [*_BANDS[0], *_BANDS[1], 0.5], axis=0
        )
        for (low, high), band in zip(_BANDS, (quantiles[:2], quantiles[2:4]), strict=True):
            name = f"{100 * low:g}% to {100 * high:g}%"
            ax.fill_between(times, *band, color="C0", alpha=0.1 + low, linewidth=0, label=name)
        ax.plot(times, quantiles[4], color="C0", linewidth=2, label="median")
    shown = values[: as_count(samples, "samples", minimum=0)]
    if len(shown):
        ax.plot(times, shown.T, color="0.25", linewidth=0.5 if len(values) > 1 else 1.5)
    poles = np.ravel(result.get("first_pole", np.nan))
    if not np.isnan(poles).all():
        _mark_poles(ax, poles[~np.isnan(poles)], values)
    ax.set(xlabel="time", ylabel=plain_text(label))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def convergence(study: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Plot the error against the step size, with confidence intervals and slope guides.

    Parameters
    ----------
    study : xarray.Dataset
        From `compare`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
        The figure is not shown.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> price = rs.LinearSDE(0.03, [0.2], calculus="ito")
    >>> study = rs.compare(price, 1, (0, 1), methods="milstein", steps=[4, 16], paths=99, seed=1)
    >>> rs.plot.convergence(study).get_xscale()
    'log'
    """
    ax = _error_lines(study, ax, "step_size", "step size")
    study = _with_schemes(study)
    ends, fitted = study["step_size"].values[[0, -1]], (2 * study["fitted_order"]).round() / 2
    orders = np.atleast_1d(study["order"].fillna(fitted))
    for order in np.unique(orders[orders > 0]):
        anchor = 0.5 * float(study["error"].isel(steps=-1, scheme=orders == order).min())
        guide = anchor * (ends / ends[-1]) ** order
        ax.plot(ends, guide, ":", color="0.4", linewidth=1)
        ax.annotate(f" slope {order:g}", (ends[-1], anchor), va="top", color="0.4", size="small")
    return ax


def work_precision(study: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Plot the error against the run time, with confidence intervals.

    Parameters
    ----------
    study : xarray.Dataset
        From `compare`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
        The figure is not shown.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> price = rs.LinearSDE(0.03, [0.2], calculus="ito")
    >>> study = rs.compare(price, 1, (0, 1), methods="milstein", steps=[4, 16], paths=99, seed=1)
    >>> rs.plot.work_precision(study).get_yscale()
    'log'
    """
    return _error_lines(study, ax, "seconds", "seconds")


class _ShortLabels(Formatter):
    """Label the minor ticks at 2 and 5, where few powers of ten are in view."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        low, high = sorted(self.axis.get_view_interval()) if self.axis else (1, np.inf)
        digit, power = f"{x:.0e}".split("e")
        return rf"${digit}\times10^{{{int(power)}}}$" if high < 40 * low and digit in "25" else ""


def _new_axes() -> Axes:
    return plt.subplots(layout="constrained")[1]


def _require_dataset(value: object, name: str, needed: set[str], source: str) -> None:
    if not isinstance(value, xr.Dataset) or not needed <= {*value.variables, *value.dims}:
        raise TypeError(f"{name} must be a Dataset from {source}, with {sorted(needed)}.")


def _entry_over_time(
    result: xr.Dataset, variable: str | None, entry: int | tuple[int, ...] | None
) -> tuple[Array, str]:
    _require_dataset(result, "result", {"time"}, "solve or lq.simulate")
    names = [str(name) for name, array in result.data_vars.items() if "time" in array.dims]
    variable = variable or next((name for name in "xuy" if name in names), None)
    if variable not in names:
        raise ValueError(f"variable must be one of {names}, got {variable!r}.")
    array = result[variable]
    array = (array if "path" in array.dims else array.expand_dims("path")).transpose(
        "path", "time", ...
    )
    index = (0,) * (array.ndim - 2) if entry is None else tuple(np.atleast_1d(entry).tolist())
    fits = (
        isinstance(i, int) and -n <= i < n for i, n in zip(index, array.shape[2:], strict=False)
    )
    if len(index) != array.ndim - 2 or not all(fits):
        raise ValueError(f"entry must index {variable}, of shape {array.shape[2:]}; got {entry!r}.")
    label = f"{variable}{list(index)}" if index else str(variable)
    if len(index) == 1 and array.dims[2] in array.coords:
        label = str(array[array.dims[2]].values[index])
    return array[(..., *index)].values.real, f"Re {label}" if array.dtype.kind == "c" else label


def _mark_poles(ax: Axes, poles: Array, values: Array) -> None:
    marked = poles[:_MARKED_POLES]
    label = f"first pole ({len(poles)} of {len(values)} paths)"
    heights, along_top = np.full(len(marked), 0.97), ax.get_xaxis_transform()
    ax.plot(marked, heights, "v", color="C3", markersize=5, transform=along_top, label=label)
    # Values beside a pole would squeeze everything else into a line.
    low, high = np.nanquantile(values, [0.02, 0.98])
    if low < high:
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, 1.5 * low - 0.5 * high), min(top, 1.5 * high - 0.5 * low))


def _with_schemes(study: xr.Dataset) -> xr.Dataset:
    return study if "scheme" in study.dims else study.expand_dims("scheme")


def _error_lines(study: xr.Dataset, ax: Axes | None, x: str, xlabel: str) -> Axes:
    _require_dataset(study, "study", {"scheme", "error", "error_low", "error_high", x}, "compare")
    ax, study = ax or _new_axes(), _with_schemes(study)
    for n, scheme in enumerate(study["scheme"].values):
        row = study.isel(scheme=n)
        label = (
            f"{scheme} (up to {failed} failed)" if (failed := int(row["failed"].max())) else scheme
        )
        (line,) = ax.plot(
            row[x], row["error"], marker=_MARKERS[n % 10], markersize=4, label=plain_text(label)
        )
        ax.vlines(row[x], row["error_low"], row["error_high"], color=line.get_color(), linewidth=1)
    ylabel = f"{study.attrs.get('measure', '').replace('l2', 'L2')} error".strip()
    ax.set(xscale="log", yscale="log", xlabel=xlabel, ylabel=ylabel)
    ax.xaxis.set_minor_formatter(_ShortLabels())
    ax.legend(fontsize="small")
    return ax
