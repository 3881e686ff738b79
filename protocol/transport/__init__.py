"""Carrying frames. `interface` is all that the logic's shells know of any network."""
