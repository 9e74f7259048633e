"""The best hedge, its stored table, and the frontier."""

from ._frontier import frontier
from ._interpolate import interpolate_rows
from ._mean_variance import FORMAT_VERSION, mean_variance
from ._payoff import Payoff, evaluate
from ._table import Table, stored_table

__all__ = [
    "FORMAT_VERSION",
    "Payoff",
    "Table",
    "evaluate",
    "frontier",
    "interpolate_rows",
    "mean_variance",
    "stored_table",
]
