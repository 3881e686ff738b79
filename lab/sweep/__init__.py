"""Many exchanges over a grid of settings, with one CSV row for each."""

from .grid import Grid, Point, Setup
from .results import load_rows
from .rows import Row
from .runner import SweepProgress, run_sweep

__all__ = ["Grid", "Point", "Row", "Setup", "SweepProgress", "load_rows", "run_sweep"]
