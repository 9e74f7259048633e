"""The picture of a backtest."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ..._base import plain_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_pnl(result: xr.Dataset, ax: "Axes | None" = None) -> "Axes":
    """Draw each strategy's profit and loss; the figure is not shown.

    Many paths give histograms, on a range that leaves out the outer 0.5% on each side. One path
    gives bars.

    Parameters
    ----------
    result : xarray.Dataset
        From `backtest`. Select along `strategy` to draw fewer.
    ax : matplotlib.axes.Axes, optional
        The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import riccati_sde as rs
    >>> def call(S):
    ...     return (S[..., 0] - 100).clip(0)
    >>> hedge = rs.hedging.mean_variance(rs.hedging.BlackScholes(100, 0.08, 0.2), call, 1.0)
    >>> result = rs.hedging.backtest(hedge, call, steps=12, paths=500, seed=1)
    >>> rs.hedging.plot_pnl(result).get_xlabel()
    'profit and loss at maturity'
    """
    if not isinstance(result, xr.Dataset) or "pnl" not in result:
        raise TypeError("result must be the Dataset from backtest, which has the variable pnl.")
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    names = [plain_text(name) for name in np.atleast_1d(result.strategy)]
    pnl = result.pnl.transpose("strategy", ..., missing_dims="ignore").values
    pnl = pnl.reshape(len(names), -1)
    ax.set_xlabel("profit and loss at maturity")
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    if pnl.shape[1] == 1:
        ax.barh(names, pnl[:, 0], color=[f"C{k}" for k in range(len(names))])
        ax.invert_yaxis()
        return ax
    low, high = np.quantile(pnl, [0.005, 0.995], axis=1)
    count = int(np.clip(np.sqrt(pnl.shape[1]), 10, 150))
    # Padding keeps a value that many paths share, as with no hedge, off the outer edge.
    pad = 0.02 * (high.max() - low.min()) + 1e-9 * np.abs(pnl).max() or 1.0
    start, stop = low.min() - pad, high.max() + pad
    # A good hedge is far narrower than no hedge, and would fill only a few of the same bins.
    splits = ((stop - start) / (2 * (high - low) + pad)).astype(int).clip(1, 8)
    peaks = []
    for name, values, split in zip(names, pnl, splits, strict=True):
        edges = np.linspace(start, stop, count * split + 1)
        density = np.histogram(values, edges)[0] / (len(values) * np.diff(edges))
        label = f"{name}: root mean square {np.sqrt(np.mean(values**2)):.3g}"
        ax.stairs(density, edges, label=label, linewidth=1.5)
        third, _, top = np.sort(density)[-3:]
        peaks.append(top if top <= 3 * third else third)
    # Such a shared value is a spike that would flatten the rest; the legend needs room too.
    ax.set_ylim(0, 1.4 * max(peaks) or None)
    ax.set_ylabel("density")
    ax.legend()
    return ax
