"""Agreeing on a manifest when nobody has the whole file, only its publisher's SHA-256."""
