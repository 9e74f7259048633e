"""How often to trade a call under stochastic volatility, when each trade costs a fee."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import riccati_sde as rs

market = rs.hedging.Heston(100, 0.04, 2, 0.05, 0.4, -0.7, 2, rate=0.03, dividend=0.01)
is_quick = "--quick" in sys.argv
counts, fees = [1, 4] if is_quick else [1, 2, 4, 12, 26, 52, 126], [0, 0.002, 0.005]


def call(S):
    return np.maximum(S[..., 0] - 100, 0)


hedges = [rs.hedging.mean_variance(market, call, 1.0, dates=n, tol=1e-2) for n in counts]
figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
ax.loglog(counts, [hedge.error for hedge in hedges], "k--", label="predicted")
print("predicted:", np.round([hedge.error for hedge in hedges], 2))
for fee in fees:
    options = {"paths": 1000 if is_quick else 20_000, "seed": 1, "fee": fee}
    runs = [rs.hedging.backtest(h, call, **options).sel(strategy="mean-variance") for h in hedges]
    errors, bars = np.transpose([(run.mean_squared_error, run.standard_error) for run in runs])
    print(f"fee {fee:.1%}:", errors.round(2))
    ax.errorbar(counts, errors, 2 * bars, fmt="o-" if fee else "o", ms=4, label=f"fee {fee:.1%}")
ax.set(xlabel="trading dates", ylabel="mean squared error")
ax.set_xticks(counts, counts)
ax.legend()
figure.savefig("hedging_dates.png", dpi=100)
