"""How much rounding to allow for. Each figure is relative, and derived from the number format."""

import numpy as np

# One operation in float64, and in float32.
EPSILON = float(np.finfo(np.float64).eps)
SINGLE_EPSILON = float(np.finfo(np.float32).eps)
# A short formula in float64, such as a product of small matrices: some 50 operations.
ROUNDING = 1e-14
# A long sum in float64, such as that over the steps of a run: some 500 operations.
SUMMED_ROUNDING = 1e-13
# A short formula that a user may have worked in float32: some 10 operations.
SINGLE_ROUNDING = 1e-6
# Squares of numbers up to this size stay finite.
OVERFLOW = 1e150
