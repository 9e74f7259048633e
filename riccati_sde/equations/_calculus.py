"""From Ito to Stratonovich, for fields given by their lifts [[B, D], [-A, -C]].

The Stratonovich drift is the Ito drift less half of the sum of Db[b] over the diffusions b. For
b = u A u + B u + u C + D, the derivative Db[b] is a Riccati field plus 2 (u A + B) u (A u + C).
"""

from collections.abc import Sequence

import numpy as np

from .._base import SUMMED_ROUNDING, Matrix, as_word
from ._matrices import cancels, is_zero

ITO, STRATONOVICH = "ito", "stratonovich"


class NotLiftableError(ValueError):
    """An Ito Riccati equation has no linear lift."""

    def __init__(self, obstacle: str) -> None:
        super().__init__(obstacle)
        self.obstacle = obstacle

    def __str__(self) -> str:
        return (
            f"This Ito Riccati equation has no linear lift: {self.obstacle}. Solve it with "
            'method="runge-kutta", which works on the equation itself.'
        )


def as_calculus(value: object) -> str | None:
    return None if value is None else as_word(value, "calculus", (ITO, STRATONOVICH))


def _split_off_identity(block: Matrix) -> tuple[Matrix, Matrix]:
    """Write a square block as scalar * I + traceless, with the latter flattened."""
    size = block.shape[-1]
    scalar = np.trace(block, axis1=-2, axis2=-1)[..., None, None] / size
    traceless = block - scalar * np.eye(size)
    traceless = np.where(abs(traceless) <= SUMMED_ROUNDING * abs(scalar), 0, traceless)
    return scalar, traceless.reshape(*block.shape[:-2], -1)


def _two_sided_terms_cancel(lefts: Sequence[Matrix], rights: Sequence[Matrix]) -> bool:
    """Tell whether the sum of left u right is zero for all u, without forming its n^4 entries."""
    left, right = (np.stack(np.broadcast_arrays(*side), axis=-1) for side in (lefts, rights))
    # Each entry is held against its own size, so that units play no part.
    left, right = (
        a / np.maximum(abs(a).max(axis=-1, keepdims=True), np.finfo(float).tiny)
        for a in (left, right)
    )
    total = np.linalg.qr(left, mode="r") @ np.swapaxes(right, -1, -2)
    sizes = (np.linalg.norm(left, axis=-2) * np.linalg.norm(right, axis=-2)).sum(axis=-1)
    return cancels(np.linalg.norm(total, axis=(-2, -1)), sizes)


def correction(diffusions: Sequence[Matrix], rows: int) -> Matrix:
    """Return the lift of half of the sum of Db[b], for a state with `rows` rows."""
    total: Matrix = 0
    lefts, rights = [], []
    for a in diffusions:
        square = a @ a
        if rows < a.shape[-1] and not is_zero(a[..., rows:, :]):
            if not is_zero(a[..., rows:, :rows]):
                raise NotLiftableError("a diffusion is quadratic in u, so its correction is cubic")
            B, D, C = a[..., :rows, :rows], a[..., :rows, rows:], -a[..., rows:, rows:]
            (beta, left), (gamma, right) = _split_off_identity(B), _split_off_identity(C)
            square[..., :rows, :rows] += 2 * gamma * (B - beta * np.eye(rows))
            square[..., :rows, rows:] = B @ D + D @ C
            square[..., rows:, rows:] = -(C @ C + 2 * beta * C)
            lefts.append(left)
            rights.append(right)
        total = total + 0.5 * square
    if lefts and not _two_sided_terms_cancel(lefts, rights):
        raise NotLiftableError("the noise multiplies u from both sides, which adds a term B u C")
    return total


def require_no_correction(diffusions: Sequence[Matrix], rows: int, is_riccati: bool) -> None:
    """Raise unless the Ito and the Stratonovich reading are the same equation."""
    if not diffusions:
        return
    try:
        shift = correction(diffusions, rows)
        sizes = sum(abs(a) @ abs(a) for a in diffusions)
        if is_riccati:  # A multiple of the identity is the lift of the zero field.
            shift = shift - shift[..., -1:, -1:] * np.eye(shift.shape[-1])
        if cancels(shift, sizes):
            return
    except NotLiftableError:
        pass
    raise calculus_needed()


def calculus_needed() -> ValueError:
    return ValueError(
        "calculus must be given, because the noise depends on the state and the two readings are "
        'different equations. Pass calculus="ito" if the noise has mean zero given the present '
        'state, as in finance and stochastic control, or calculus="stratonovich" if it stands '
        "for a smooth, fast disturbance and the ordinary chain rule holds."
    )
