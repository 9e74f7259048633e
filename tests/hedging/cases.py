"""Markets and hedges that several test files share; each hedge is computed once."""

from functools import cache

from hedging.references import call

from riccati_sde.hedging import BlackScholes, Heston, mean_variance

COMPLETE = BlackScholes(100, 0.08, 0.2, rate=0.05)
BASIS = BlackScholes(
    [100, 50], [0.08, 0.1], [0.3, 0.2], correlation=0.7, rate=0.03, tradable=[False, True]
)
# The same market in the terms of references.basis_risk.
BASIS_TERMS = {
    "spot": 100,
    "drift": 0.08,
    "volatility": 0.3,
    "sharpe": 0.35,
    "correlation": 0.7,
    "rate": 0.03,
}
HESTON = Heston(100, 0.04, 2.0, 0.05, 0.4, -0.7, 2.0, rate=0.03)
# Feller's condition fails by a factor of four.
ROUGH = Heston(100, 0.04, 1.5, 0.04, 0.7, -0.7, 1.0)


@cache
def hedge_of(market, kind=call):
    """Return the hedge of a claim on the first asset, struck at 100, over one year."""
    return mean_variance(market, kind(100), 1.0)


def assert_within_estimate(hedge, name, exact, *, rtol, slack=0.0):
    """The value is accurate, and its own error estimate admits how far off it is."""
    miss = abs(float(hedge[name]) - exact)
    assert miss <= rtol * abs(exact)
    assert miss <= float(hedge[f"{name}_accuracy"]) + slack * abs(exact)
