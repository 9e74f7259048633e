"""Which public calls keep which contract.

A contract is a table of hard inputs that every call must get right. A test enrols the calls that
it runs the table through, and a call that takes no such input is excused, with the reason.
"""

import riccati_sde as rs

MODULES = [rs, rs.studies, rs.plot, rs.lq, rs.hedging]


def public_calls():
    """Return every public function and class, and the public methods that take an argument."""
    values = {getattr(module, name) for module in MODULES for name in module.__all__}
    calls = {value for value in values if callable(value) and not _is_error(value)}
    methods = {rs.lq.Plant.from_control, rs.lq.Plant.with_integral_action, rs.lq.Plant.sample}
    return calls | methods | {rs.RiccatiSDE.lift}


def _is_error(value):
    return isinstance(value, type) and issubclass(value, Exception)


class Contract:
    def __init__(self):
        self.enrolled, self.excused = set(), {}

    def enrols(self, *calls):
        """Mark a test as one that holds these calls to the contract."""
        self.enrolled.update(calls)
        return lambda test: test

    def excuse(self, reason, *calls):
        self.excused.update(dict.fromkeys(calls, reason))


CONTRACTS = {"time": Contract()}
TIME = CONTRACTS["time"]
