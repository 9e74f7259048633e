"""exp(M) y by Taylor polynomials: entry by entry, unrolled for small sizes, or packed if dense."""

from ._dense import Dense, apply_dense, dense_shape, form_dense
from ._horner import Operator, apply_in_lanes, degree_for, form_in_lanes, multiply
from ._products import TILE
from ._small import MAX_DEGREE, UNROLLED_SIZES
