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
    quantile = student_quantile(count, CONFIDENCE) / np.sqrt(count)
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


def mean_with_error(samples: Array) -> tuple[Array, Array]:
    """Return the mean along the first axis, and its standard error: infinite for one sample."""
    count = len(samples)
    spread = samples.std(axis=0, ddof=1) if count > 1 else np.full(samples.shape[1:], np.inf)
    return samples.mean(axis=0), spread / np.sqrt(count)


def student_quantile(samples: int, confidence: float) -> float:
    """Return the half-width of the interval for a mean, in standard errors."""
    return special.stdtrit(max(samples - 1, 1), (1 + confidence) / 2)


def absolute_mean(differences: Array) -> Interval:
    """Leave out the failed paths, which are NaN. The lower bound is 0 if the sign is in doubt."""
    differences = differences[~np.isnan(differences)]
    if not len(differences):
        return np.nan, 0, np.inf
    largest = abs(differences).max() or 1.0
    mean, error = mean_with_error(differences / largest)
    size, reach = (
        largest * abs(mean),
        largest * error * student_quantile(len(differences), CONFIDENCE),
    )
    return float(size), float(max(size - reach, 0)), float(size + reach)


def fitted_order(steps: Array, errors: Array, rounding: float) -> float:
    """Return the least-squares slope of -log(error) on log(steps), or NaN without two points.

    Errors up to `rounding` have no order.
    """
    usable = (errors > rounding) & (errors < np.inf)
    if usable.sum() < 2:
        return np.nan
    return float(-np.polyfit(np.log(steps[usable]), np.log(errors[usable]), 1)[0])
