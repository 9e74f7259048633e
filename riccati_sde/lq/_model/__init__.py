"""What a control problem is made of: the plant, the cost, and what makes them random."""

from ._chain import only_regimes
from ._dynamics import Dynamics, default_labels, signal_name
from ._errors import IllPosedError, NotStabilizableError, UndecidedError
from ._plant import Plant, as_plant, as_time_base, is_system
from ._problem import ControlProblem, Values
from ._reading import covariance_root
from ._sampling import doubled, doublings, first_flow, held
from ._sensor import Measurement, Sensor
from ._terms import (
    Terms,
    about,
    closing,
    identity,
    mixed,
    moment_map,
    noise_map,
    quadratic,
    symmetric,
)
from ._threads import on_one_thread
from ._times import EVEN_TIMES, UNRESOLVED, gain_spline, resolve_times
from ._units import (
    TINY,
    balanced,
    balancing_scale,
    diagonal_sizes,
    fastest_rate,
    is_definite,
    is_semidefinite,
    reachable,
    relative_change,
    riccati_scale,
    state_coupling,
)
