"""Names for the kinds of value that users pass, and that the package hands around."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
# Dense, a dense stack over time, or scipy.sparse, which has no type that a checker can read.
Matrix: TypeAlias = Any
Span: TypeAlias = tuple[float, float]
Seed: TypeAlias = int | str | np.random.SeedSequence | np.random.Generator | None
Save: TypeAlias = Literal["all", "end"] | ArrayLike
# A constant, a function of t or of (t, y), or None for zero.
CoefficientLike: TypeAlias = ArrayLike | Callable[..., ArrayLike] | None
Attributes: TypeAlias = dict[str, str | float]
