"""A call that is knocked out at 115, watched and hedged weekly, beside delta hedging."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import riccati_sde as rs

weeks = 4 if "--quick" in sys.argv else 13
claim = rs.hedging.PathClaim(lambda S, a: (S[..., 0] - 100).clip(0) * (a < 115), "maximum", weeks)
markets = {
    "Black-Scholes": rs.hedging.BlackScholes(100, 0.08, 0.2),
    "Heston": rs.hedging.Heston(100, 0.04, 2, 0.05, 0.6, -0.8, 2),
}
for name, market in markets.items():
    hedge = rs.hedging.mean_variance(market, claim, weeks / 52, dates=weeks, tol=1e-2)
    result = rs.hedging.backtest(hedge, claim, paths=30_000, seed=1)
    ours, delta, _ = result.mean_squared_error.values
    print(f"{name}: price {hedge.price:.3f}, predicted squared error {hedge.error:.2f}")
    print(f"  backtested {ours:.2f}, and {delta:.2f} by delta hedging")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
prices = np.linspace(90, 114.9, 200)
state = {"prices": prices, "variance": 0.04, "history": prices[:, None]}
value = rs.hedging.position(hedge, 1 / 52, wealth=0, **state).value
held = rs.hedging.position(hedge, 1 / 52, wealth=value, **state)
left.plot(prices, held.shares, label="mean-variance")
left.plot(prices, held.delta, label="delta")
left.set(title="Heston, after one week", xlabel="price", ylabel="shares")
left.legend()
rs.hedging.plot_pnl(result.drop_sel(strategy="none"), right)
figure.savefig("hedging_barrier.png", dpi=100)
