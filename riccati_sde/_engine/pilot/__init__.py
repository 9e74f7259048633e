"""The grids that `tol` chooses from, and the small runs that measure their errors."""

from ._audit import Audit
from ._grids import Grids, available_steps, choose_grids
from ._pilot import Estimate, Pilot
from ._search import ACCEPTED, count_for, search
