"""Patches: a release as its difference from an earlier one, which is called its *base*."""
