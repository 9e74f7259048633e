"""Closed forms and slow solvers that share no code with the package."""

import numpy as np
from scipy import sparse
from scipy.integrate import quad, solve_ivp
from scipy.interpolate import RectBivariateSpline
from scipy.sparse.linalg import splu
from scipy.special import ndtr, roots_legendre


def call(strike, asset=0):
    return lambda S: np.maximum(S[..., asset] - strike, 0)


def digital(strike, asset=0):
    return lambda S: S[..., asset] > strike


def black(kind, forward, strike, deviation):
    """Return the undiscounted value of a call or a digital, and its slope in log(forward)."""
    d = np.log(forward / strike) / deviation - deviation / 2
    if kind is digital:
        return ndtr(d), np.exp(-(d**2) / 2) / np.sqrt(2 * np.pi) / deviation
    return forward * ndtr(d + deviation) - strike * ndtr(d), forward * ndtr(d + deviation)


def basis_risk(kind, strike, T, *, spot, drift, volatility, sharpe, correlation, rate):
    """Return price and error for a claim on an asset that has one proxy, by nested quadrature."""
    growth = drift - correlation * volatility * sharpe

    def unhedged(s):
        t = T - s * s
        centre = np.log(spot) + (drift - volatility**2 / 2) * t + growth * s * s
        spread = volatility * np.sqrt(t)

        def weighted(z):
            slope = black(kind, np.exp(centre + spread * z), strike, volatility * s)[1]
            return slope**2 * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

        marks = (np.log(strike) - centre + volatility * s * np.array([-6, 0, 6])) / spread
        mean = quad(weighted, -12, 16, points=marks.clip(-11, 15), epsabs=0, epsrel=1e-10)[0]
        return 2 * s * np.exp(-((sharpe * s) ** 2)) * mean

    nodes, weights = roots_legendre(24)
    total = np.sqrt(T) / 2 * weights @ [unhedged(np.sqrt(T) * (x + 1) / 2) for x in nodes]
    value = black(kind, spot * np.exp(growth * T), strike, volatility * np.sqrt(T))[0]
    return np.exp(-rate * T) * value, volatility**2 * (1 - correlation**2) * total


def cerny_kallsen(market, left):
    """Return k0 and k1 in L = exp(k0 + k1 v), from the linear system behind k1's equation."""
    sigma, rho, premium = market.vol_of_vol, market.correlation, market.risk_premium
    a, b = sigma**2 * (0.5 - rho**2), market.kappa + 2 * rho * sigma * premium
    d = np.sqrt(b * b + 4 * a * premium**2 + 0j)
    cosh, sinh = np.cosh(d * left / 2), np.sinh(d * left / 2) / d
    k0 = market.kappa * market.theta / a * (b * left / 2 - np.log(cosh + b * sinh))
    return k0.real, (-2 * premium**2 * sinh / (cosh + b * sinh)).real


def _optimal_reversion(market, left):
    sigma, rho = market.vol_of_vol, market.correlation
    k1 = cerny_kallsen(market, left)[1]
    return market.kappa + rho * sigma * market.risk_premium - (1 - rho**2) * sigma**2 * k1


def heston_fourier(market, kind, strike, T, *, spot=None, variance=None):
    """Return the price and its slopes in log S and v, by Lewis's integral and SciPy's solver."""
    spot = market.spot if spot is None else spot
    variance = market.variance if variance is None else variance
    sigma, rho = market.vol_of_vol, market.correlation
    total = market.theta * T * min(1, market.kappa * T) + variance * T
    top = 12 / np.sqrt(total) + 60 * sigma / (total / T * (1 + market.kappa * T) * (1 - rho**2))
    edges = np.append(np.geomspace(0.25, top / 40, 8) - 0.25, np.linspace(top / 40, top, 40))
    nodes, weights = roots_legendre(12)
    u = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    weights = np.outer(np.diff(edges) / 2, weights).ravel()
    z = 0.5 + 1j * u

    def field(left, y):
        B = y[len(z) :]
        linear = rho * sigma * z - _optimal_reversion(market, left)
        slope = sigma**2 / 2 * B**2 + linear * B + (z * z - z) / 2
        return np.append(market.kappa * market.theta * B, slope)

    start = np.zeros(2 * len(z), complex)
    with np.errstate(all="ignore"):
        y = solve_ivp(field, (0, T), start, "DOP853", [T], rtol=1e-10, atol=1e-12).y[:, 0]
    A, B = np.split(y, 2)
    forward = spot * np.exp(market.rate * T)
    terms = weights / np.pi * np.exp(z * np.log(forward / strike) + A + B * variance)
    terms *= 1 / z if kind is digital else strike / (z * (z - 1))
    result = np.array([terms.sum(), terms @ z, terms @ B]).real
    return np.exp(-market.rate * T) * (result + (kind is call) * forward * np.array([1, 1, 0]))


def _differences(grid):
    """Return three-point first and second derivatives; at the ends, one-sided and zero."""
    first, second = np.zeros((2, len(grid), len(grid)))
    for i in range(len(grid)):
        near = np.clip(i, 1, len(grid) - 2) + np.arange(-1, 2)
        inverse = np.linalg.inv(np.vander(grid[near] - grid[i], increasing=True))
        first[i, near] = inverse[1]
        second[i, near] = 2 * inverse[2] * (0 < i < len(grid) - 1)
    return sparse.csr_array(first), sparse.csr_array(second)


def heston_error_by_differences(market, kind, strike, T, n):
    """Return the least error from the two backward equations, to second order in 1 / n."""
    sigma, rho = market.vol_of_vol, market.correlation
    kink = np.log(strike / market.spot) - market.rate * T
    xs = kink + 0.15 * np.sinh(np.linspace(-3.6, 3.6, 2 * n + 1))
    vs = 0.02 * np.sinh(np.linspace(0, 5, n + 1))
    (dx, dxx), (dv, dvv) = _differences(xs), _differences(vs)
    one_x, one_v = sparse.eye_array(len(xs)), sparse.eye_array(len(vs))
    x, v = (grid.ravel() for grid in np.meshgrid(xs, vs, indexing="ij"))
    Dx, Dv, times_v = sparse.kron(dx, one_v), sparse.kron(one_x, dv), sparse.diags_array(v)
    diffusion = sparse.kron(dxx, one_v) / 2 + rho * sigma * sparse.kron(dx, dv)
    diffusion += sigma**2 / 2 * sparse.kron(one_x, dvv)
    common = times_v @ (diffusion - Dx / 2) + market.kappa * market.theta * Dv
    rate = _optimal_reversion(market, 0.0)
    optimal = common - rate * times_v @ Dv
    real = common + times_v @ (market.risk_premium * Dx - market.kappa * Dv)
    # The second-order backward formula, with what varies in time extrapolated.
    h, eye = T / (2 * n), sparse.eye_array(len(x))
    solvers = {
        lead: [splu((lead * eye - h * part).tocsc()).solve for part in (optimal, real)]
        for lead in (1.0, 1.5)
    }
    # A put has the error of a call, and stays bounded.
    put = strike * np.maximum(1 - np.exp(x - kink), 0)
    F = F_old = put if kind is call else np.heaviside(np.round(x - kink, 12), 0.5)
    E = E_old = np.zeros(len(x))
    for k in range(1, 2 * n + 1):
        lead = 1.0 if k == 1 else 1.5
        change = (rate - _optimal_reversion(market, k * h)) * v * (Dv @ (2 * F - F_old))
        F, F_old = solvers[lead][0](lead * F + (F - F_old) / 2 + h * change), F
        k0, k1 = cerny_kallsen(market, k * h)
        source = np.exp(k0 + k1 * v) * sigma**2 * (1 - rho**2) * v * (Dv @ F) ** 2
        E, E_old = solvers[lead][1](lead * E + (E - E_old) / 2 + h * source), E
    return RectBivariateSpline(xs, vs, E.reshape(len(xs), -1)).ev(0, market.variance).item()
