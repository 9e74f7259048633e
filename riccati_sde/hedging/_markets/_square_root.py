"""A draw that stays on one side of a boundary, and has two given moments."""

import numpy as np
from scipy.special import log_ndtr

from ..._base import Array

_NEAR_ZERO = 1.5  # Andersen's switch of laws, in variance over squared mean


def quadratic_exponential(spread: Array, normal: Array) -> Array:
    """Return Andersen's draw with mean 0 and variance `spread`, which is never below -1."""
    inverse = 2 / np.minimum(spread, _NEAR_ZERO)
    shift = inverse - 1 + np.sqrt(inverse * (inverse - 1))
    draw = (normal * (2 * np.sqrt(shift) + normal) - 1) / (1 + shift)
    # Near the boundary the law is an atom there and an exponential tail.
    low = np.flatnonzero(spread > _NEAR_ZERO)
    scale = (spread[low] + 1) / 2
    draw[low] = scale * (-np.log(scale) - log_ndtr(-normal[low])).clip(0) - 1
    return draw
