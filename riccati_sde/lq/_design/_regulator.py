"""The infinite-horizon regulator."""

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array, as_number
from ..._factors import Regimes
from .._model import ControlProblem, Dynamics, Plant, as_plant, as_time_base, held, only_regimes
from .._riccati import solve_algebraic


def lqr(
    plant: Plant,
    Q: ArrayLike,
    R: ArrayLike,
    N: ArrayLike | None = None,
    *,
    integral_action: ArrayLike | None = None,
    dt: float | None = None,
    discount: float = 0.0,
    factor: Regimes | None = None,
) -> tuple[Array, Array, Array]:
    r"""Return the best gain among those that stabilise the plant in mean square.

    The law u = -Kx minimises E[integral of (x'Qx + u'Ru + 2 x'Nu) dt], at the cost x0'S x0:

    .. math::

        A'S + SA + \sum C'SC + Q - K' \bigl(R + \sum D'SD\bigr) K = 0

        K = \bigl(R + \sum D'SD\bigr)^{-1} \bigl(B'S + \sum D'SC + N'\bigr)

    For a discrete plant it minimises the plain sum over the samples:

    .. math::

        S = A'SA + \sum C'SC + Q - K' \bigl(R + B'SB + \sum D'SD\bigr) K

        K = \bigl(R + B'SB + \sum D'SD\bigr)^{-1} \bigl(B'SA + \sum D'SC + N'\bigr)

    The weights may be singular or indefinite, as long as the matrix that is inverted is positive
    definite. Additive noise and a known drift do not change K or S. The residual and the
    stability are both verified.

    Parameters
    ----------
    plant : Plant
        With constant matrices.
    Q, R, N : (n, n), (m, m) and (n, m) arrays
    integral_action : (p, n) array, optional
        Design for ``plant.with_integral_action(integral_action)``, as `control.lqr` does. Q, N, K
        and S then have n + p states.
    dt : float, optional
        For a continuous plant: the input is held for this long, and the gain is the best one for
        the continuous cost. Check it on ``plant.sample(dt)``.
    discount : float
        The cost at time t is weighed by exp(-discount t). The second moment may then grow at any
        rate below `discount`.
    factor : Regimes, optional
        The controller sees the regime. K, S and E gain a first axis for it.

    Returns
    -------
    K : (m, n) array
    S : (n, n) array
    E : (n,) complex array
        The poles of A - BK. They govern the mean; `mean_square_rate` governs the variance.

    Raises
    ------
    NotStabilizableError
        If no gain stabilises the plant in mean square.
    IllPosedError
        If the cost has no lower bound, or no stabilising gain attains it.
    UndecidedError
        If float64 is too short to find the gain, or to rule it out.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> K, S, E = rs.lq.lqr(rs.lq.Plant(0, 1, control_noise=[1]), 1, 2)
    >>> round(K.item(), 9), round(S.item(), 9)
    (0.5, 2.0)
    """
    plant, discount = as_plant(plant), as_number(discount, "discount")
    if discount < 0:
        raise ValueError(f"discount must be a rate of at least 0, got {discount:g}.")
    if integral_action is not None:
        plant = plant.with_integral_action(integral_action)
    dynamics = Dynamics(plant, None, only_regimes(factor, "lqr"))
    problem = ControlProblem(dynamics, Q, R, N, affine=False)
    dynamics.require_constant("lqr", problem.Q, problem.R, problem.N)
    terms = problem.at(0.0, dynamics.regimes)
    if hold := _hold(dt, dynamics):
        discounted = held(terms, hold, discount)
        terms = discounted.discounted(-discount)
    else:
        discounted = terms.discounted(discount) if discount else terms
    S, K = solve_algebraic(discounted)
    A, B = terms.drift[..., : dynamics.n], terms.drift[..., dynamics.n :]
    return K, S, np.linalg.eigvals(A - B @ K).astype(complex)


def _hold(dt: float | None, dynamics: Dynamics) -> float:
    """Return the time for which a continuous plant's input is held, or zero."""
    if dt is None or np.isclose(hold := float(as_time_base(dt)), dynamics.dt, atol=0):
        return 0.0
    if dynamics.dt:
        raise ValueError(
            f"dt = {dt} is for a continuous plant whose input is held, but this plant is discrete "
            f"already, with dt = {dynamics.dt:g}. Leave dt out."
        )
    if dynamics.chain is not None:
        raise ValueError(
            "dt and factor cannot be given together, since the regime may switch within a sample. "
            "Sample each regime's plant, and pass Regimes(transition=...)."
        )
    return hold
