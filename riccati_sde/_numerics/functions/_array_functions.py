"""Functions of t that the package builds itself, and so can evaluate at many times at once."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from ..._base import Array

_Whole = TypeVar("_Whole")


class ArrayFunction(ABC):
    """A function of t that takes many times at once, and says where it may not be smooth."""

    _knots: Array = np.empty(0)
    _jumps: Array = np.empty(0)  # Each is the first number that has the new value.

    @abstractmethod
    def _over(self, times: Array, name: str) -> Array:
        """Return the values with time first. An error calls the function `name`."""

    def __call__(self, t: float) -> Array:
        return self._over(np.array([t]), "A function")[0]


class LatestValues(Generic[_Whole]):
    """A function of an array of times that remembers its latest result.

    A solver asks for one coefficient after another at the same times, and they may all be parts of
    one computation.
    """

    def __init__(self, function: Callable[[Array], _Whole]) -> None:
        self._function, self._latest = function, dict[bytes, _Whole]()

    def __call__(self, times: Array) -> _Whole:
        # The local name keeps this safe in threads.
        latest, key = self._latest, times.tobytes()
        if key not in latest:
            latest = self._latest = {key: self._function(times)}
        return latest[key]

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_latest": {}}


class SharedPart(ArrayFunction, Generic[_Whole]):
    """The coefficient that `part` takes from a whole."""

    def __init__(
        self,
        whole: LatestValues[_Whole],
        part: Callable[[_Whole], Array],
        knots: Array = ArrayFunction._knots,
        jumps: Array = ArrayFunction._jumps,
    ) -> None:
        self._whole, self._part, self._knots, self._jumps = whole, part, knots, jumps

    def _over(self, times: Array, name: str) -> Array:
        return self._part(self._whole(times))
