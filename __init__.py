"""Finish a file from other devices' partial copies, with the fewest transmissions possible."""
