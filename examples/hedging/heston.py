"""Hedge a call under stochastic volatility, and rebalance ever more often."""

import numpy as np
from matplotlib import pyplot

import riccati_sde as rs

market = rs.hedging.Heston(
    spot=100, variance=0.04, kappa=2, theta=0.05, vol_of_vol=0.4, correlation=-0.7, risk_premium=2
)


def call(S):
    return np.maximum(S[..., 0] - 100, 0)


hedge = rs.hedging.mean_variance(market, call, 1.0)
print(f"price {hedge.price:.4f}, expected squared error {hedge.error:.4f}")
print(f"hold {hedge.shares[0]:.4f} shares, where the delta is {hedge.delta[0]:.4f}")

counts = [4, 16, 64, 256]
runs = [rs.hedging.backtest(hedge, call, steps=n, paths=6000, seed=1) for n in counts]

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for strategy in ["mean-variance", "delta"]:
    errors = [float(run.mean_squared_error.sel(strategy=strategy)) for run in runs]
    bars = [2 * float(run.standard_error.sel(strategy=strategy)) for run in runs]
    print(f"{strategy:>13} at {counts} dates: {np.round(errors, 2)}")
    left.errorbar(counts, errors, bars, marker="o", capsize=3, label=strategy)
left.axhline(float(hedge.error), color="black", linestyle="--", label="predicted")
left.set(xscale="log", xlabel="rebalancing dates", ylabel="mean squared error", ylim=0)
left.set_xticks(counts, counts)
left.set_title("With bars of two standard errors")
left.legend()
rs.hedging.plot_pnl(runs[-1].drop_sel(strategy="none"), right).set_title(f"{counts[-1]} dates")
figure.savefig("hedging_heston.png", dpi=110)
