"""Naming content, so that each block of it can be checked alone."""
