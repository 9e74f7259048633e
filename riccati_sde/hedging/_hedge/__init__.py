"""The best hedge, its stored table, and the frontier."""

from ._frontier import frontier
from ._mean_variance import mean_variance
from ._payoff import Payoff, evaluate
from ._table import Table, stored_table

__all__ = ["Payoff", "Table", "evaluate", "frontier", "mean_variance", "stored_table"]
