"""The benchmark's equations on [0, 1], each also as plain functions for the other libraries."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import riccati_sde as rs

D0 = np.array([[1 / 2, 1 / 2], [0, 1]])
D1 = np.array([[0, 1], [-1 / 2, -51 / 200]])
D2 = np.array([[1, 1], [1, 1 / 2]])
A0 = np.array([[-1, 1], [-1 / 2, -1]])
C0 = np.array([[-1 / 2, 0], [-1, -1]])


class Case(NamedTuple):
    """`drift` and `diffusions` take the state and a function that multiplies two matrices."""

    equation: object
    initial: np.ndarray
    drift: Callable
    diffusions: Callable
    noises: int = 2


def paper_riccati():
    field = rs.RiccatiField
    return Case(
        rs.RiccatiSDE(field(A=A0, C=C0, D=D0), [field(D=D1), field(D=D2)]),
        np.eye(2),
        lambda u, times: times(u, times(A0, u) + C0) + D0,
        lambda u, times: [D1, D2],
    )


def paper_linear():
    return Case(
        rs.LinearSDE(D0, [D1, D2], calculus="stratonovich"),
        np.array([[1 / 2], [1]]),
        lambda y, times: times(D0, y),
        lambda y, times: [times(D1, y), times(D2, y)],
    )


def dense_riccati(n):
    """A filter's covariance, under a plant matrix with two commuting disturbances."""
    A, G, X = np.random.default_rng(n).standard_normal((3, n, n)) / np.sqrt(n)
    S, noises = G @ G.T, [0.3 * X, 0.2 * X @ X]
    fields = [rs.RiccatiField(B=C, C=C.T) for C in noises]
    drift = rs.RiccatiField(A=-S, B=A, C=A.T, D=np.eye(n))

    def plus_transpose(a):  # The solution is symmetric, which halves the other libraries' work.
        return a + a.T

    return Case(
        rs.RiccatiSDE(drift, fields, calculus="stratonovich"),
        np.eye(n),
        lambda u, times: plus_transpose(times(A - times(u, S) / 2, u)) + np.eye(n),
        lambda u, times: [plus_transpose(times(C, u)) for C in noises],
    )
