"""Hedge a call on jet fuel, which cannot be traded, with crude oil."""

import numpy as np
from matplotlib import pyplot

import riccati_sde as rs

market = rs.hedging.BlackScholes(
    spot=[100, 80],
    drift=[0.06, 0.15],
    volatility=[0.30, 0.25],
    correlation=0.9,
    rate=0.03,
    tradable=[False, True],
)


def call(S):
    return np.maximum(S[..., 0] - 100, 0)


hedge = rs.hedging.mean_variance(market, call, 1.0)
print(f"price {hedge.price:.4f}, expected squared error {hedge.error:.2f}")
print(f"hold {hedge.shares[1]:.4f} units of crude")

result = rs.hedging.backtest(hedge, call, steps=52, paths=20_000, seed=1)
print(result[["mean_squared_error", "standard_error"]].to_dataframe().round(2))

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
fuel = np.linspace(60, 160, 101)
prices = np.column_stack([fuel, np.full_like(fuel, 80)])
value = rs.hedging.position(hedge, 0.5, prices, 0.0).value
for surplus, label in [(-5, "5 behind the claim"), (0, "level with it"), (5, "5 ahead")]:
    held = rs.hedging.position(hedge, 0.5, prices, value + surplus)
    left.plot(fuel, held.shares[:, 1], color=str(0.35 + surplus / 15), label=f"wealth {label}")
left.set(xlabel="price of jet fuel", ylabel="units of crude", title="The hedge after six months")
left.legend()
rs.hedging.plot_pnl(result, right).set_title("Weekly rebalancing")
figure.savefig("hedging_basis_risk.png", dpi=110)
