"""The time that one hedging problem takes, with its error estimates and its stored hedge."""

from functools import partial

import numpy as np
from timing import Row, best_time

from riccati_sde import Curve, Factor, Regimes
from riccati_sde.hedging import (
    BlackScholes,
    FactorMarket,
    Heston,
    PathClaim,
    backtest,
    frontier,
    mean_variance,
)

TARGET_SECONDS = 5


def call(S):
    return np.maximum(S[..., 0] - 100, 0)


def digital(S):
    return S[..., 0] > 100


def exchange(S):
    return np.maximum(S[..., 0] - S[..., 1], 0)


def outperformance(S):
    return S[..., 0] > S[..., 1]


def basket(S):
    return np.maximum(S.mean(axis=-1) - 100, 0)


def with_basis_risk(assets):
    volatility, tradable = [0.3, 0.2, 0.25][:assets], [False, True, True][:assets]
    return BlackScholes([100] * assets, 0.08, volatility, correlation=0.7, tradable=tradable)


def harder_claims(heston):
    """Return the market, the claim, the dates and the seconds allowed for each case."""
    plain = BlackScholes(100, 0.08, 0.2, rate=0.05)
    variance = Factor(lambda t, v: 2 * (0.05 - v), lambda t, v: 0.4 * np.sqrt(v), 0.04)
    own = FactorMarket(100, lambda t, v: 2 * v, lambda t, v: np.sqrt(v), variance, correlation=-0.7)
    regimes = FactorMarket(100, 0.06, [0.15, 0.35], Regimes([[-1, 1], [3, -3]]))
    knots = np.linspace(0, 1, 400)
    volatility = Curve(knots, np.outer(1 + 0.25 * np.sin(7 * knots), [0.15, 0.35]))
    tabulated = FactorMarket(100, 0.06, volatility, regimes.factor)
    cases = {
        "call, Black-Scholes, 252 dates": (plain, call, 252, 2),
        "call, Heston, 52 dates": (heston, call, 52, 5),
        "call, Heston as a FactorMarket": (own, call, None, 5),
        "call, two regimes": (regimes, call, None, 5),
        "call, two regimes, a Curve of 400 knots": (tabulated, call, None, 5),
    }
    payoffs = {
        "Asian": (lambda S, a: np.maximum(a - 100, 0), "mean"),
        "barrier": (lambda S, a: call(S) * (a < 130), "maximum"),
        "lookback": (lambda S, a: a - S[..., 0], "maximum"),
    }
    settings = ("Black-Scholes", plain, 12, 3), ("Black-Scholes", plain, 252, 20)
    for name, market, fixings, limit in (*settings, ("Heston", heston, 12, 30)):
        for kind, payoff in payoffs.items():
            claim = PathClaim(*payoff, fixings)
            cases[f"{kind}, {name}, {fixings} fixings"] = market, claim, None, limit
    return cases


def run() -> list[Row]:
    pair = with_basis_risk(2)
    heston = Heston(100, 0.04, 2.0, 0.05, 0.4, -0.7, 2.0, rate=0.03)
    rough = Heston(100, 0.04, 1.5, 0.04, 0.7, -0.7, 1.0)
    claims = {
        "call, Black-Scholes": (BlackScholes(100, 0.08, 0.2, rate=0.05), call),
        "call, basis risk": (pair, call),
        "exchange option, two assets": (pair, exchange),
        "digital on two assets": (pair, outperformance),
        "call, Heston": (heston, call),
        "digital, Heston without Feller's condition": (rough, digital),
    }
    cases = {f"hedge: {name}": partial(mean_variance, *claim, 1) for name, claim in claims.items()}
    cases["frontier: Heston"] = partial(frontier, heston, 1, 100, [105, 110, 120])
    rows = []
    for case, function in cases.items():
        seconds = best_time(function, repeats=2)
        target = f"under {TARGET_SECONDS} s"
        rows.append(Row(case, f"{seconds:.2f} s", target, seconds < TARGET_SECONDS))

    for case, (market, claim, dates, limit) in harder_claims(heston).items():
        seconds = best_time(partial(mean_variance, market, claim, 1, dates=dates), repeats=1)
        rows.append(Row(f"hedge: {case}", f"{seconds:.2f} s", f"under {limit} s", seconds < limit))

    hedge = mean_variance(heston, call, 1)
    others = {
        "hedge: basket call, three assets": partial(mean_variance, with_basis_risk(3), basket, 1),
        "backtest: Heston, 10,000 paths of 252 dates": partial(
            backtest, hedge, call, steps=252, paths=10_000, seed=1, progress=False
        ),
    }
    return rows + [Row(case, f"{best_time(f, repeats=1):.2f} s") for case, f in others.items()]
