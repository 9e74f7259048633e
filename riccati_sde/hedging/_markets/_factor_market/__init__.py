"""A market of the user's own functions, and the table that stands for it in a stored hedge."""

from ._market import FactorMarket
from ._tabulated import TabulatedMarket
