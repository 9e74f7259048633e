"""Signs that the steps are too long for a scheme's error to mean anything."""

import numpy as np
from scipy import sparse

from ..._base import Array, Matrix, Remark
from ...equations import System, bracket, scan
from ...noise import NoiseGrid
from ...schemes import Step

_EXPLICIT_LIMIT = 2.0  # Euler's step is stable up to this rate times h.
# For dy = -k y dt + dW, the stationary variance is 12% too large at k h = 4, and grows with k h.
_STIFFNESS_LIMIT = 4.0
_EXAMINED_STEPS = 16  # whose eigenvalues are computed
_SCANNED_TIMES = 32, 1024  # The scan should cost no more than the run.


def explicit_doubt(h: Array | float, drift: Matrix, diffusions: list[Matrix]) -> Remark | None:
    """Check the stability of a scheme that does not exponentiate."""
    for measure in (_row_sum_norm, _spectral_radius):  # The cheap bound settles most cases.
        rate = float(np.max(h)) * (measure(drift) + sum(measure(a) ** 2 for a in diffusions))
        if rate <= _EXPLICIT_LIMIT:
            return None
    return _advice("an explicit scheme may be unstable on them", rate / _EXPLICIT_LIMIT)


def magnus_doubt(step: Step, order: float, scale: Array) -> Remark | None:
    """Check that the brackets of a Magnus step are corrections, not its main part."""

    def norm(a: Matrix | None) -> float:
        if a is None:
            return 0.0
        balanced = a * scale / scale[:, None]
        return max(_row_sum_norm(balanced), _row_sum_norm(_transposed(balanced)))

    h = float(np.max(step.h))
    rates = [norm(step.drift_brackets[i]) / norm(a) for i, a in step.diffusions.items()]
    rates += [norm(step.commutator(*pair)) for pair in step.pairs]
    with_rate = norm(bracket(step.drift_rate, step.drift)) if order >= 1 else 0.0
    if with_rate:
        rates.append(with_rate / norm(step.drift_rate))
    excess = h * max(max(rates, default=0) / _STIFFNESS_LIMIT, (with_rate / 12) ** (1 / 3))
    return _advice("the Magnus series may not converge on them", excess) if excess > 1 else None


def variation_doubt(system: System, grid: NoiseGrid) -> Remark | None:
    """Check that the steps follow the coefficients' changes in time."""
    variation = scan(system, grid.span, int(np.clip(4 * grid.steps, *_SCANNED_TIMES)))
    if variation.steps > 2 * grid.steps:
        return _advice("a coefficient changes too fast for them", variation.steps / grid.steps)
    return grid.jump_doubt(variation.jumps)


def _advice(fault: str, excess: float) -> Remark:
    return Remark("long steps", {"fault": fault, "factor": np.ceil(excess)})


def _transposed(a: Matrix) -> Matrix:
    return a.T if a.ndim == 2 else a.swapaxes(1, 2)


def _row_sum_norm(a: Matrix) -> float:
    return float(abs(a).sum(axis=-1).max())


def _spectral_radius(a: Matrix) -> float:
    if sparse.issparse(a):
        return _row_sum_norm(a)
    some = a if a.ndim == 2 else a[:: -(-len(a) // _EXAMINED_STEPS)]
    return float(abs(np.linalg.eigvals(some)).max())
