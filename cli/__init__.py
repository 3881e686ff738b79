"""The `swapmeet` command: arguments, progress, and the wording of errors."""

from .program import main

__all__ = ["main"]
