"""What is hedged, and when: payoffs as black boxes, statistics of the path, fixings and dates."""

from ._claim import Claim, PathClaim, as_claim
from ._growth import Asymptotes
from ._payoff import Pay, Payoff, cell_moments, fingerprint, on_cube, remote_payment, underlyings
from ._schedule import as_trading_dates
from ._statistic import STATISTICS, Statistic
