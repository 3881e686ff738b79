"""Experiments on one machine: local swarms, loss patterns, the simulator, reports and sweeps."""

from .copies import scatter
from .swarm import run_swarm

__all__ = ["run_swarm", "scatter"]
