"""Linear and Riccati equations without noise, as ODEs for the shared driver."""

from ._follow import follow, follow_all
