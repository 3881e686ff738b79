"""The coordinator: membership, generations, grants and capacity. It never sees the data."""

from .options import CoordinatorOptions
from .report import Report
from .runner import Exchange, ExchangeProgress, MemberProgress, open_exchange

__all__ = [
    "CoordinatorOptions",
    "Exchange",
    "ExchangeProgress",
    "MemberProgress",
    "Report",
    "open_exchange",
]
