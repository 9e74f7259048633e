"""One step across many kinks or jumps, such as those of a table.

Every piece between two of them needs its own polynomial. But a step for each would cost mostly
Python's overhead. So the stages of all pieces are found together, by Picard's iteration from one
ordinary step that ignores the kinks. That converges if the whole step is not stiff.
"""

import numpy as np

from ..._base import Array
from ._protocol import ODE
from ._radau import RadauRule, has_converged

MOST_SWEEPS = 24
_TRIAL_SWEEPS = 3  # After so many, corrections fall unless the step is several time constants long.


def picard_stages(
    ode: ODE, rule: RadauRule, times: Array, lengths: Array, guess: Array, tol: float
) -> tuple[Array, int]:
    """Return the rows over (piece, node, unknown), and the sweeps; `MOST_SWEEPS` means failure.

    `times` is over (piece, node), and `guess` has the shape of the result.
    """
    field, pieces = ode.field(times[:, 1:].ravel()), guess.copy()
    start, unknowns = guess[0, 0], guess.shape[-1]
    earlier = np.inf
    for sweep in range(1, MOST_SWEEPS):
        rates = field(pieces[:, 1:].reshape(-1, unknowns)).reshape(len(pieces), -1, unknowns)
        changes = lengths[:, None, None] * (rule.integrals @ rates)
        pieces[0, 0], pieces[1:, 0] = start, start + changes[:-1, -1].cumsum(axis=0)
        stages = pieces[:, :1] + changes
        correction = np.abs(stages - pieces[:, 1:]).reshape(-1, unknowns).max(axis=0)
        pieces[:, 1:] = stages
        if sweep <= _TRIAL_SWEEPS:
            limits = tol * ode.sizes(pieces.reshape(-1, unknowns))
        size = (correction / limits).max()
        ratio = size / earlier if sweep > 2 else 1 / 2
        if has_converged(size, ratio):
            return pieces, sweep
        if sweep > _TRIAL_SWEEPS and not ratio < 1:
            break
        earlier = size
    return pieces, MOST_SWEEPS
