"""Many exchanges over a grid of settings, with one CSV row for each."""

from .grid import Grid, Setup
from .results import load_rows
from .rows import Row
from .runner import SweepProgress, run_sweep

__all__ = ["Grid", "Row", "Setup", "SweepProgress", "load_rows", "run_sweep"]
