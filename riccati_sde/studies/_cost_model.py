"""The cost of iterated integrals that are computed as nested sums over sub-steps."""

from .._base import as_count, as_number


def beta(order: float, length: int) -> float:
    r"""Return the power of 1/h in the cost of an iterated integral.

    .. math:: \beta(M, l) = (l - 1)(2M + 1 - l) + 1

    By the count of :cite:t:`lord_malham_wiese`, an integral over l distinct noises, computed as a
    nested sum, takes about :math:`h^{-\beta}` operations for a global error of :math:`h^M`. Chen's
    relation, which `solve` uses, needs :math:`h^{-2M}` for every l.

    Parameters
    ----------
    order : float
        The strong order M: 1, 1.5, 2, ...
    length : int
        The number l of indices, from 2 to 2M.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> rs.studies.beta(2, 3)
    5.0
    """
    order = _as_order(order)
    length = as_count(length, "length", minimum=2, maximum=round(2 * order))
    return (length - 1) * (2 * order + 1 - length) + 1


def cost_exponent(order: float, length: int) -> float:
    r"""Return the power of the cost with which the error falls, :math:`-M / \beta(M, l)`.

    Parameters
    ----------
    order : float
        The strong order M.
    length : int
        The number l of indices, from 2 to 2M.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> rs.studies.cost_exponent(2, 3)
    -0.4
    """
    return -_as_order(order) / beta(order, length)


def critical_step(order: float, noises: int, flops: float) -> float:
    r"""Return the step below which the integrals cost more than the rest of a scheme.

    A span T costs :math:`\text{flops}\, T / h` to step and :math:`T h^{-\beta}` to integrate, with
    the largest :math:`\beta(M, l)` for :math:`2 \le l \le \min(d, 2M)`. The two meet at

    .. math:: h = \text{flops}^{1 / (1 - \beta)} .

    Parameters
    ----------
    order : float
        The strong order M.
    noises : int
        The number d of non-commuting noises, at least 2.
    flops : float
        The operations in one step, c_M p^2 + c_E for a system of size p.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> rs.studies.critical_step(1, 2, flops=80)
    0.0125
    """
    longest = min(as_count(noises, "noises", minimum=2), round(2 * _as_order(order)))
    hardest = min(longest, int(_as_order(order) + 1))  # beta peaks at l = M + 1.
    return float(as_number(flops, "flops", positive=True) ** (1 / (1 - beta(order, hardest))))


def _as_order(value: float) -> float:
    order = as_number(value, "order")
    if order < 1 or 2 * order % 1:
        raise ValueError(
            f"order must be one of 1, 1.5, 2, ..., got {order:g}. Order 1/2 needs no integrals."
        )
    return order
