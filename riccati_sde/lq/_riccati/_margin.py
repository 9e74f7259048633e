"""The gain that stands the most noise, which settles whether any gain stands the noise there is.

Take what the noise adds to z'Pz as the weight of a problem without noise. Its least cost is
monotone and homogeneous in P, so a power iteration finds its dominant eigenvalue. A stabilising
gain exists just if that is below one, however near to one it is.
"""

from contextlib import suppress

import numpy as np
from scipy.linalg import eigh

from ..._base import ROUNDING, Array
from .._model import TINY, NotStabilizableError, Terms, UndecidedError, noise_map
from ._doubling import quiet_design
from ._operator import MomentOperator, QuietMap

RESCALE = (
    "The problem may be too ill conditioned for float64. Rescale the states, the inputs and time "
    "so that the entries of A, B and the weights are nearer to one, or use a balanced realisation "
    "without the modes that hardly matter."
)
_MOST_STEPS = 80  # What is still open then is reported as undecided.
# A definite weight keeps the gains finite. Its share fades in each step, but stays above rounding.
_FADING, _FAINT, _FAINTEST = 0.1, 2e-7, 1e-13
_STILL_FALLING = 0.03  # If that weight makes up this much of the cost, higher gains may do better.
_POWERS = 8  # steps towards the dominant second moment, which shows that
_DAMPING = 0.1  # Noise that swaps states would set the iteration swinging.
_PRUNE_EVERY = 12  # steps; a slow iteration is then rid of the directions that shrink
_ALIGNED = 1e-3  # of the excess; an iterate that turns less than this is the eigenvector
_FADED = 1e-8  # A direction with this share of the iterate no longer counts.
_PRINTED, _LARGE = 1e-7, 30  # the accuracy of the limit in a refusal, for fewer states than this


def widest_margin(terms: Terms, P: Array) -> Array | None:
    """Return a stabilising gain, or raise if there is none. P is the cost of the terms' weight.

    None means that the noise is not what stands in the way.
    """
    weight, P = terms.weight / P.trace(), P / P.trace()
    share, least, ratio, is_proven = 1.0, _FAINTEST, 1.0, False
    for step in range(1, _MOST_STEPS):
        share, noisy = max(share * _FADING, least), noise_map(terms.noise, P)
        total = terms._replace(weight=noisy + share * min(ratio, 1) * weight)
        if (found := quiet_design(total)) is None:
            if (least := share / _FADING**2) > 1:
                break
            continue
        (image, gain), earlier = found, ratio
        ratio = float(image.trace())
        if ratio < 1 and MomentOperator(terms.closed(gain)).is_stable():
            return gain
        if (
            ratio > 1
            and share < max(_FAINT, 2 * least)
            and not is_proven
            and _has_grown(terms, P, image)
        ):
            bound = min(1 - 1 / ratio, _STILL_FALLING) / 3
            is_proven = _share_of_cost(total, gain, share * weight) < bound
        change = abs(1 - earlier / ratio)
        if is_proven and (terms.size >= _LARGE or change < _PRINTED or step > _MOST_STEPS / 2):
            raise _refusal(ratio, change)
        if step % _PRUNE_EVERY == 0 and step > _PRUNE_EVERY and not is_proven:
            image = P = _growing_part(P, image)
        P = (1 - _DAMPING) * image / image.trace() + _DAMPING * P / P.trace()
    if ratio > 1:
        raise undecided()
    return None


def _share_of_cost(terms: Terms, gain: Array, part: Array) -> float:
    """Return what a part of the weight makes up of the cost of the dominant second moment."""
    loop, X = terms.closed(gain), np.eye(terms.size)
    quiet = QuietMap(loop.drift.T, bool(terms.dt)).solver(terms.neutral)
    for _ in range(_POWERS):
        X = quiet(noise_map(loop.noise.mT, X / np.linalg.norm(X)))
    share = terms._replace(weight=part).closed(gain).weight
    return float(abs(np.vdot(share, X) / np.vdot(loop.weight, X)))


def _has_grown(terms: Terms, P: Array, image: Array) -> bool:
    """Tell whether the noise costs more under the image in every direction that still counts."""
    ratio = image.trace()
    if np.linalg.norm(image / ratio - P) < _ALIGNED * (1 - 1 / ratio) * np.linalg.norm(P):
        return True
    form, before = noise_map(terms.noise, image), noise_map(terms.noise, P)
    return bool(np.linalg.eigvalsh(form - before)[0] >= -_FADED * np.linalg.norm(form))


def _growing_part(P: Array, image: Array) -> Array:
    with suppress(np.linalg.LinAlgError):
        floor = ROUNDING * np.eye(len(P))
        growths, directions = eigh(image + floor, P + floor)
        basis = (P + floor) @ directions
        part = basis * (growths * (growths > 1)) @ basis.T
        return part if part.trace() > _ALIGNED else image
    return image


def _refusal(ratio: float, error: float) -> NotStabilizableError:
    digits = max(int(np.clip(-np.log10(error + TINY), 2, 6)), 2 - int(np.log10(1 - 1 / ratio)))
    return NotStabilizableError(
        "No gain stabilises this plant in mean square: its state and control noise would have "
        f"to be scaled by less than {ratio**-0.5:.{digits}g}. Reduce the noise or add an input; "
        "finite_horizon does not need a stabilisable plant."
    )


def undecided() -> UndecidedError:
    return UndecidedError(
        "Could not decide whether a gain stabilises this plant in mean square: none was found, "
        f"and nothing rules one out. It may be at the very edge. {RESCALE}"
    )
