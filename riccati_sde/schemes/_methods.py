"""The methods as data. The guards, the tests and the table in the docs all read this."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from ._magnus import magnus, magnus_sharp
from ._neumann import neumann
from ._step import Step, Term

NOISE_TYPES = ("none", "additive", "commuting", "general")


@dataclass(frozen=True)
class Method:
    """`terms` declares a series scheme on the lift; without it the equation is stepped directly."""

    orders: Mapping[str, tuple[float, ...]]
    terms: Callable[[Step, float], Iterator[Term]] | None = None
    exponentiates: bool = False


def _orders(*orders: float, without_noise: tuple[float, ...] = ()) -> dict[str, tuple[float, ...]]:
    return {noise: orders + (without_noise if noise == "none" else ()) for noise in NOISE_TYPES}


METHODS = {
    "magnus": Method(_orders(0.5, 1.0, 1.5, without_noise=(4.0,)), magnus, exponentiates=True),
    "magnus-sharp": Method(
        _orders(1.0, 1.5, without_noise=(4.0,)), magnus_sharp, exponentiates=True
    ),
    "neumann": Method(_orders(0.5, 1.0, 1.5), neumann),
    "runge-kutta": Method(_orders(0.5, 1.0, 1.5)),
}
