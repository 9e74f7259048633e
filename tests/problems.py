"""Equations that several test files use."""

import warnings

import numpy as np

import riccati_sde as rs
from riccati_sde.schemes._methods import METHODS

Field = rs.RiccatiField

# The examples of Lord, Malham and Wiese.
D0 = np.array([[1 / 2, 1 / 2], [0, 1]])
D1 = np.array([[0, 1], [-1 / 2, -51 / 200]])
D2 = np.array([[1, 1], [1, 1 / 2]])
D3 = np.array([[1 / 4, 2 / 5], [1 / 6, 1 / 7]])
A0 = np.array([[-1, 1], [-1 / 2, -1]])
C0 = np.array([[-1 / 2, 0], [-1, -1]])
Y0 = np.array([1 / 2, 1])
RICCATI = rs.RiccatiSDE(Field(A=A0, C=C0, D=D0), [Field(D=D1), Field(D=D2)])
LINEAR = rs.LinearSDE(D0, [D1, D2], calculus="stratonovich")
PRICE = rs.LinearSDE(0.03, [0.2], calculus="ito")
TANGENT = rs.RiccatiSDE(Field(A=np.eye(2), D=np.eye(2)))

SCHEMES = [(name, order) for name, m in METHODS.items() for order in m.orders["general"]]
SERIES_SCHEMES = [
    (name, order) for name, order in SCHEMES if METHODS[name].terms and not METHODS[name].textbook
]


def quietly(function, *args, **options):
    """Call where poles or coarse steps are expected and not the subject of the test."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rs.SolverWarning)
        return function(*args, **options)


def end_state(equation, initial, t_span=(0, 1), **options):
    result = quietly(rs.solve, equation, initial, t_span, save="end", **options)
    return result["u" if "u" in result else "y"].values[:, 0]


def random_matrices(seed, count, size, scale=0.5):
    return list(scale * np.random.default_rng(seed).standard_normal((count, size, size)))


def commuting_matrices(seed, count, size, scale=0.5):
    rng = np.random.default_rng(seed)
    basis = np.eye(size) + 0.3 * rng.standard_normal((size, size))
    spectra = scale * rng.standard_normal((count, size))
    return [basis @ np.diag(spectrum) @ np.linalg.inv(basis) for spectrum in spectra]
