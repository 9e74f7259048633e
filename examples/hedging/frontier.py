"""The mean-variance frontier of two stocks, against buying and holding them."""

import numpy as np
from matplotlib import pyplot

import riccati_sde as rs

market = rs.hedging.BlackScholes([50, 20], [0.07, 0.11], [0.15, 0.30], correlation=0.3, rate=0.03)
maturity, wealth, target = 5.0, 100.0, 150.0
bank = wealth * np.exp(market.rate * maturity)

curve = rs.hedging.frontier(market, maturity, wealth, np.linspace(bank, 180, 20))
plan = rs.hedging.frontier(market, maturity, wealth, target).isel(target=0)
print(f"mean {target:g}, standard deviation {plan['std']:.2f}, goal {plan.goal:.2f}")
print(f"start with {plan.allocation.values.round(2)} in the stocks and {plan.cash:.2f} in cash")


def goal(S):
    return np.full(len(S), float(plan.goal))


# The portfolio is the hedge of a fixed payment, its goal, from too little capital.
hedge = rs.hedging.mean_variance(market, goal, maturity, capital=wealth)
run = rs.hedging.backtest(hedge, goal, steps=60, paths=20_000, seed=1)
final = (run.pnl + run.payoff).sel(strategy="mean-variance")
print(f"simulated: mean {final.mean():.2f}, standard deviation {final.std():.2f}")

weights = np.linspace(0, 1, 30)
ends = rs.hedging.simulate(market, maturity, steps=1, paths=20_000, seed=1).prices.values[:, -1]
held = wealth * (ends / market.spot) @ np.array([weights, 1 - weights])

figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.plot(curve["std"], curve.target, label="frontier")
left.plot(final.std(), final.mean(), "o", color="C0", label="simulated, trading monthly")
left.plot(held.std(axis=0), held.mean(axis=0), label="buy and hold a mix")
left.set(xlabel="standard deviation of final wealth", ylabel="mean of final wealth")
left.legend()
right.hist(final, np.linspace(0, 200, 101), weights=np.full(final.size, 0.5 / final.size))
right.axvline(target, color="black", linestyle="--", label="mean")
right.axvline(float(plan.goal), color="C3", label="goal")
right.set(xlabel="final wealth", ylabel="density")
right.legend()
figure.savefig("hedging_frontier.png", dpi=110)
