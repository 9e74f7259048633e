"""From the errors of single paths to one error with a confidence interval, and to an order."""

import numpy as np
from scipy import special

from .._base import Array

CONFIDENCE = 0.9
Interval = tuple[float, float, float]  # the estimate, and its lower and upper bounds


def root_mean_square(distances: Array) -> Interval:
    """Leave out the failed paths, which are NaN.

    Squared errors are strongly skewed, so the t-interval of their mean is corrected by Hall's
    transformation ("On the removal of skewness by transformation", 1992).
    """
    distances = distances[~np.isnan(distances)]
    count, largest = len(distances), distances.max(initial=0)
    if count < 2 or not 0 < largest < np.inf:
        return (
            (largest, largest, largest) if count > 1 else (largest if count else np.nan, 0, np.inf)
        )
    squares = (distances / largest) ** 2
    mean, spread = squares.mean(), squares.std(ddof=1)
    skew = np.mean(((squares - mean) / spread) ** 3) if spread > 1e-12 else 0.0
    quantile = special.stdtrit(count - 1, (1 + CONFIDENCE) / 2) / np.sqrt(count)
    shifted = np.array([quantile, -quantile]) - skew / (6 * count)
    root = np.cbrt(1 + skew * shifted)
    low, high = mean - spread * 3 * shifted / (root**2 + root + 1)
    return largest * np.sqrt(mean), largest * np.sqrt(max(low, 0)), largest * np.sqrt(high)


def median(distances: Array) -> Interval:
    """Count a failed path as an infinite error. The bounds are order statistics."""
    ordered = np.sort(np.where(np.isnan(distances), np.inf, distances))
    count = len(ordered)
    if not count:
        return np.nan, 0, np.inf
    outside = int(np.searchsorted(special.bdtr(np.arange(count), count, 0.5), (1 - CONFIDENCE) / 2))
    padded = np.concatenate([[0], ordered, [np.inf]])
    return float(np.median(ordered)), padded[outside], padded[-1 - outside]


def fitted_order(steps: Array, errors: Array, size: float) -> float:
    """Return the least-squares slope of -log(error) on log(steps), or NaN without two points.

    Errors at the rounding level of a solution of this `size` have no order.
    """
    usable = (errors > 1e-14 * size * np.sqrt(steps[-1])) & (errors < np.inf)
    if usable.sum() < 2:
        return np.nan
    return float(-np.polyfit(np.log(steps[usable]), np.log(errors[usable]), 1)[0])
