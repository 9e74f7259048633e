"""Where "auto" leaves the series schemes, because their steps would be too short or too long."""

import numpy as np
from scipy import sparse

from ..equations import System, rates
from ._methods import METHODS
from ._selection import Analysis

_UNRESOLVED = 1.0  # rate times step; there, Magnus's stationary variance is off by 0.1%
_AFFORDABLE = 256.0  # rate times span, up to which tol resolves the drift and so the path itself
_MOST_UNKNOWNS = 1000  # The exact step's dense matrices then take a few seconds.
_FEW_EIGENVALUES = 200  # of a larger matrix, a bound serves
_FEW_STARTS = 32  # Adaptive steps take one start after another,
_STIFF = 1e4  # which pays for any number of them beyond this rate times span.


def for_stiff_noise(system: System, step: float | None) -> Analysis | None:
    """Return the exact scheme if it applies and the drift is too fast for the step, or for tol."""
    if system.exact_obstacle() or system.shape[0] * system.shape[1] > _MOST_UNKNOWNS:
        return None
    limit = _AFFORDABLE / (system.span[1] - system.span[0]) if step is None else _UNRESOLVED / step
    if system.structure.noise == "none" or not _is_faster(system, limit):
        return None
    why = "The drift is constant, linear and fast, and the noise additive, so steps are exact."
    return Analysis("additive", "exact", max(METHODS["exact"].orders["additive"]), why)


def for_no_noise(system: System, starts: int) -> Analysis | None:
    """Return the adaptive scheme under tol, unless one exponential does as well."""
    if system.noises:
        return None
    if not system.varies or starts > _FEW_STARTS:
        limit = _STIFF / (system.span[1] - system.span[0])
        if not (system.varies or system.is_riccati) or not _is_faster(system, limit, decay=True):
            return None
    return collocation()


def collocation() -> Analysis:
    why = "There is no noise, so collocation adapts each step to the solution, however stiff."
    return Analysis("none", "radau", max(METHODS["radau"].orders["none"]), why)


def _is_faster(system: System, limit: float, *, decay: bool = False) -> bool:
    """Tell whether a mode of the drift exceeds `limit`; with `decay`, in its real part."""
    middle = np.array([sum(system.span) / 2])
    if rates(system, middle)[0] <= limit:
        return False
    drift = system.as_written(middle)[0]
    if system.size > _FEW_EIGENVALUES:
        return True
    spectrum = np.linalg.eigvals(drift.toarray() if sparse.issparse(drift) else drift).ravel()
    spectrum = spectrum[:, None] - (spectrum if system.is_riccati else 0)
    return bool(abs(spectrum.real if decay else spectrum).max() > limit)
