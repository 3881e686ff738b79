"""Giving a file to other devices by a short code: a coordinator, peers and discovery together."""

from .receiving import receive
from .sending import Share, open_share

__all__ = ["Share", "open_share", "receive"]
