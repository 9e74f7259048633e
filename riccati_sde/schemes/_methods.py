"""The methods as data. The guards, the tests and the table in the docs all read this."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from ..noise import LEAVES
from . import fields
from ._deep import magnus_deep
from ._magnus import lie, magnus, magnus_sharp
from ._neumann import neumann
from ._step import Step, Term, Weighted

NOISE_TYPES = ("none", "additive", "commuting", "general")


@dataclass(frozen=True)
class Method:
    """`terms` declares a series scheme on the lift; without it the equation is stepped directly.

    A function of time is evaluated at so many `samples` in a step, or with one at its start. A step
    sees the noise on so many `leaves`. `on_fields` is the step for an `SDE`. A `textbook` scheme
    has one form, whose order the noise decides, and never steps the lift of a Riccati equation.
    """

    orders: Mapping[str, tuple[float, ...]]
    terms: Callable[[Step, float], Iterator[Term | Weighted]] | None = None
    exponentiates: bool = False
    samples: int = 2
    leaves: int = 1
    draws_exactly: bool = False
    adapts: bool = False
    on_fields: fields.FieldScheme | None = None
    textbook: bool = False
    is_implicit: bool = False


def _orders(*orders: float, without_noise: tuple[float, ...] = ()) -> dict[str, tuple[float, ...]]:
    return {noise: orders + (without_noise if noise == "none" else ()) for noise in NOISE_TYPES}


METHODS = {
    "magnus": Method(_orders(0.5, 1.0, 1.5, without_noise=(4.0,)), magnus, exponentiates=True),
    "magnus-sharp": Method(
        _orders(1.0, 1.5, without_noise=(4.0,)), magnus_sharp, exponentiates=True
    ),
    "magnus-deep": Method(
        {**_orders(1.5, without_noise=(4.0,)), "general": ()},
        magnus_deep,
        True,
        samples=3,
        leaves=LEAVES,
    ),
    "neumann": Method(_orders(0.5, 1.0, 1.5), neumann),
    "runge-kutta": Method(_orders(0.5, 1.0, 1.5), on_fields=fields.runge_kutta),
    "lie": Method(_orders(0.5, 1.0, without_noise=(4.0,)), lie, True, on_fields=fields.lie),
    "euler-maruyama": Method(
        {**_orders(0.5), "none": (1.0,), "additive": (1.0,)},
        neumann,
        samples=1,
        on_fields=fields.euler_maruyama,
        textbook=True,
    ),
    "milstein": Method(_orders(1.0), neumann, samples=1, on_fields=fields.milstein, textbook=True),
    # Its law is exact. Against one Wiener path, it knows W and H of each step, which is order 2.
    "exact": Method({**_orders(), "none": (2.0,), "additive": (2.0,)}, draws_exactly=True),
    "radau": Method(_orders(without_noise=(23.0,)), adapts=True),
}
# An `SDE` has those methods that can step fields, and one of its own.
FIELD_METHODS = {name: method for name, method in METHODS.items() if method.on_fields} | {
    "implicit": Method(
        _orders(0.5, 1.0, without_noise=(2.0,)), on_fields=fields.implicit, is_implicit=True
    )
}
ALL_METHODS = METHODS | FIELD_METHODS
