"""The best hedge, its stored table, and the frontier."""

from ._frontier import frontier
from ._mean_variance import mean_variance
from ._rows import RowTable
from ._table import GridTable, Quote, Table
