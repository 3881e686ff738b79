"""The coordinator: membership, generations, grants and capacity. It never sees the data."""

from .options import CoordinatorOptions
from .progress import ExchangeProgress, MemberProgress
from .report import Report
from .runner import Exchange, open_exchange, open_merge
from .status import ExchangeStatus, PeerStatus

__all__ = [
    "CoordinatorOptions",
    "Exchange",
    "ExchangeProgress",
    "ExchangeStatus",
    "MemberProgress",
    "PeerStatus",
    "Report",
    "open_exchange",
    "open_merge",
]
