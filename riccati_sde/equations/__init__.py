"""Linear and Riccati SDEs, their lift, and their structure."""

from ._linear import LinearSDE
from ._riccati import RiccatiField, RiccatiSDE

__all__ = ["LinearSDE", "RiccatiField", "RiccatiSDE"]
