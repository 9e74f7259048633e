"""Values on trading dates, in factor markets and of claims on a path, by independent methods."""

import numpy as np
from hedging.references import black, call
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import ndtr, roots_legendre


def gauss(edges, count):
    """Return the nodes and weights of Gauss's rule on each of the cells between `edges`."""
    points, weights = roots_legendre(count)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (points + 1)).ravel(), (halves * weights).ravel()


def _density(distance, deviation):
    return np.exp(-((distance / deviation) ** 2) / 2) / np.sqrt(2 * np.pi) / deviation


def _log_price_rule(market, marks, maturity, step):
    """Return nodes in log(S / spot) whose cells end at the `marks` and resolve one step."""
    sigma = market.volatility[0]
    half = 9 * sigma * np.sqrt(maturity) + abs(market.drift[0]) * maturity
    even = np.arange(-half, half, 1.5 * sigma * np.sqrt(step))
    return gauss(np.union1d(even, np.log(np.array(marks) / market.spot[0])), 6)


def hedge_by_quadrature(market, payoff, marks, times, alive=lambda S: 1.0):
    """Return price, least error, shares and L on dates, by a regression at each node and date.

    `times` ends with the maturity. The claim is lost where it is not `alive` at a later time.
    """
    spot, sigma, r = market.spot[0], market.volatility[0], market.rate
    x, weights = _log_price_rule(market, marks, times[-1], np.diff(times).min())
    value, error, L = payoff(spot * np.exp(x)[:, None]) * 1.0, np.zeros(len(x)), 1.0
    for k, h in reversed(list(enumerate(np.diff(times)))):
        value, error = value * alive(spot * np.exp(x)), error * alive(spot * np.exp(x))
        moves = x - (x if k else np.zeros(1))[:, None]
        chances = weights * _density(moves - (market.drift[0] - sigma**2 / 2) * h, sigma * h**0.5)
        R = np.expm1(moves + (market.dividend[0] - r) * h)
        m = np.expm1((market.drift[0] + market.dividend[0] - r) * h)
        variance = (1 + m) ** 2 * np.expm1(sigma**2 * h)
        mean = chances @ value
        slope = (chances * (R - m)) @ value / variance
        residuals = value - (mean - slope * m)[:, None] - slope[:, None] * R
        error = chances @ error + L * np.sum(chances * residuals**2, axis=1)
        value, L = mean - slope * m, L * variance / (variance + m * m)
    discount = np.exp(-r * times[-1])
    return discount * value[0], error[0], discount * slope[0] / spot, L


def barrier_by_quadrature(market, payoff, marks, alive, fixings):
    """Return the price of a claim that is lost unless it is `alive` at each of the fixings."""
    spot, sigma, steps = market.spot[0], market.volatility[0], np.diff(fixings, prepend=0)
    x, weights = _log_price_rule(market, marks, fixings[-1], steps.min())
    trend = market.rate - market.dividend[0] - sigma**2 / 2
    origins, mass, kernels = np.zeros(1), np.ones(1), {}
    for h in steps:
        key = len(origins), round(h, 12)
        if key not in kernels:
            kernels[key] = _density(x[:, None] - origins - trend * h, sigma * np.sqrt(h))
        origins, mass = x, alive(spot * np.exp(x)) * weights * (kernels[key] @ mass)
    return np.exp(-market.rate * fixings[-1]) * mass @ payoff(spot * np.exp(x)[:, None])


def geometric_asian(market, kind, strike, fixings, maturity, time=0.0, price=None, history=()):
    """Return the value of a claim on the geometric mean, and its slope in log S."""
    sigma, count = market.volatility[0], len(fixings)
    left = fixings[len(history) :] - time
    price = market.spot[0] if price is None else price
    logs = np.log(price) + (market.rate - market.dividend[0] - sigma**2 / 2) * left
    variance = sigma**2 * np.minimum.outer(left, left).sum() / count**2
    forward = np.exp((np.sum(np.log(history)) + logs.sum()) / count + variance / 2)
    value, slope = black(kind, forward, strike, np.sqrt(variance))
    return np.exp(-market.rate * (maturity - time)) * np.array([value, slope * len(left) / count])


def spitzer(market, count, maturity, side=1):
    """Return the discounted mean of the extreme of the spot and `count` equally spaced prices."""
    sigma, t = market.volatility[0], maturity * np.arange(1, count + 1) / count
    growth = market.rate - market.dividend[0]
    d = (growth - sigma**2 / 2) * np.sqrt(t) / sigma
    terms = ndtr(-side * d) + np.exp(growth * t) * ndtr(side * (d + sigma * np.sqrt(t)))
    means = [1.0]
    for n in range(1, count + 1):
        means.append(terms[:n][::-1] @ means / n)
    return market.spot[0] * np.exp(-market.rate * maturity) * means[-1]


def arithmetic_asian(market, strike, fixings, paths):
    """Return a call's price and its standard error, with the geometric mean as a control."""
    sigma, steps = market.volatility[0], np.diff(fixings, prepend=0)
    normals = np.random.default_rng(0).standard_normal((paths, len(steps)))
    trend = market.rate - market.dividend[0] - sigma**2 / 2
    logs = np.log(market.spot[0]) + np.cumsum(trend * steps + sigma * steps**0.5 * normals, axis=1)
    discount = np.exp(-market.rate * fixings[-1])
    plain, control = (
        discount * np.maximum(mean - strike, 0)
        for mean in (np.exp(logs).mean(axis=1), np.exp(logs.mean(axis=1)))
    )
    exact = geometric_asian(market, call, strike, fixings, fixings[-1])[0]
    samples = plain - np.polyfit(control, plain, 1)[0] * (control - exact)
    return samples.mean(), samples.std() / np.sqrt(paths)


def mean_reverting_sharpe(kappa, theta, c, rho, left):
    """Return k in L = exp(k0 + k1 y + k2 y^2), where y is the Sharpe ratio and is Gaussian."""

    def field(_, k):
        _, k1, k2 = k
        p, q = rho * c * k1, 1 + 2 * rho * c * k2
        return [
            kappa * theta * k1 + c * c * (k2 + k1 * k1 / 2) - p * p,
            2 * kappa * theta * k2 - kappa * k1 + 2 * c * c * k1 * k2 - 2 * p * q,
            -2 * kappa * k2 + 2 * c * c * k2 * k2 - q * q,
        ]

    return solve_ivp(field, (0, left), np.zeros(3), "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]


def regime_hedge(generator, excess, volatility, maturity, z):
    """Return L, and the mean of exp(z x) under the variance-optimal measure, for each regime.

    L V solves the linear equation of L itself, with the price's exponent added to its diagonal.
    """
    base = generator - np.diag((excess / volatility) ** 2)
    L = expm(maturity * base).sum(axis=1)
    exponents = np.multiply.outer(z * (z - 1) / 2, np.diag(volatility**2))
    return L, expm(maturity * (base + exponents)).sum(axis=-1) / L


def regime_call(generator, excess, volatility, maturity, forward, strike):
    """Return a call's undiscounted value in each regime, by Lewis's integral."""
    top = 10 / volatility.min() / np.sqrt(maturity)
    u, weights = gauss(np.append(np.linspace(0, 2, 5), np.linspace(3, top, 30)), 10)
    z = 0.5 + 1j * u
    means = regime_hedge(generator, excess, volatility, maturity, z)[1]
    return (
        forward
        + strike / np.pi * ((weights * (forward / strike) ** z / (z * (z - 1))) @ means).real
    )


def regime_error_of_square(generator, excess, volatility, maturity, start):
    """Return the least error of the claim exp(2 x), with x the discounted log return."""
    total = 0.0
    for t, weight in zip(*gauss(np.linspace(0, maturity, 4), 10), strict=True):
        L, V = regime_hedge(generator, excess, volatility, maturity - t, np.array(2.0))
        fourth = expm(t * (generator + np.diag(4 * excess + 6 * volatility**2)))[start]
        total += weight * fourth @ (generator * (V - V[:, None]) ** 2) @ L
    return total
