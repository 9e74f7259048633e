"""A Gaussian average of samples on even nodes."""

import numpy as np

from ..._base import Array
from .._compile import kernel


@kernel
def convolve_line(
    origin: float,
    spacing: float,
    values: Array,
    targets: Array,
    variance: float,
    reach: float,
    derivative: bool,
) -> Array:
    """In one dimension the weights are the cost; on even nodes two products give the next."""
    result = np.zeros(len(targets))
    bend = np.exp(-(spacing**2) / variance)
    for k, target in enumerate(targets):
        first = max(int((target - reach - origin) / spacing), 0)
        last = min(int((target + reach - origin) / spacing) + 2, len(values))
        start = origin + first * spacing - target
        weight = spacing * np.exp(start**2 / (-2 * variance)) / np.sqrt(2 * np.pi * variance)
        ratio, total = np.exp(-spacing * (start + spacing / 2) / variance), 0.0
        for i in range(last - first):
            factor = (start + i * spacing) / variance if derivative else 1.0
            total += weight * factor * values[first + i]
            weight, ratio = weight * ratio, ratio * bend
        result[k] = total
    return result
