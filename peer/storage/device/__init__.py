"""A block device as the target: it is claimed, written in place, and read back."""
