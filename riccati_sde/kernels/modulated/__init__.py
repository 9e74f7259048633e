"""Linear equations whose coefficients follow a factor, which differs from path to path.

A state has the rows x, then the outputs, the factor and the cost so far. With z = (x, 1), the
outputs are linear in z, and the cost's rate is a quadratic form in it.
"""

from ._factor import FactorTables, advance_with_factor, factor_work_size
from ._regimes import RegimeTables, Switches, advance_in_regimes, regime_work_size
