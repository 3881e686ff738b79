"""The production peer and coordinator logic, run from a seed on a simulated network and disk."""

from .network import Faults, Medium
from .simulation import Simulation

__all__ = ["Faults", "Medium", "Simulation"]
