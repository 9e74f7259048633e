"""Which factors go with which plants."""

from ..._base import Array
from ..._factors import Factor, Regimes


def chain_of(factor: Factor | Regimes | None, dt: float) -> Array | None:
    """Return the generator or the transition matrix, whichever the plant's time base needs."""
    if isinstance(factor, Factor) and dt:
        raise ValueError(
            f"A Factor moves in continuous time, but the plant is discrete (dt = {dt}). Describe "
            "the factor by Regimes(transition=...)."
        )
    if not isinstance(factor, Regimes):
        return None
    if dt and factor.transition is None:
        raise ValueError(
            f"The plant is discrete (dt = {dt}), but factor has the generator of a chain in "
            "continuous time. Pass Regimes(transition=scipy.linalg.expm(generator * dt))."
        )
    if not dt and factor.generator is None:
        raise ValueError(
            "The plant is continuous, but factor has the transition matrix of a chain in "
            "discrete time. Pass Regimes(generator), or give the plant its dt."
        )
    return factor.transition if dt else factor.generator


def only_regimes(factor: Regimes | None, caller: str) -> Regimes | None:
    if isinstance(factor, Factor):
        raise TypeError(
            f"factor must be Regimes in {caller}, got a Factor. Only finite_horizon and simulate "
            "take a diffusion."
        )
    return factor
