"""No public call escapes a contract."""

from importlib import import_module
from pathlib import Path

import pytest
from contracts.enrolment import CONTRACTS, public_calls


@pytest.mark.parametrize("name", CONTRACTS)
def test_every_public_call_is_enrolled_or_excused(name):
    for file in Path(__file__).parent.glob(f"test_{name}_*.py"):
        import_module(f"contracts.{file.stem}")
    contract = CONTRACTS[name]
    missing = public_calls() - contract.enrolled - set(contract.excused)
    assert not sorted(call.__qualname__ for call in missing)
    assert not contract.enrolled & set(contract.excused)
