"""Joining and leaving a group, which the system announces by IGMP without saying so."""

from ...wire.records import Traffic
from ..interface import GroupLink

_REPORT_BYTES = 14 + 24 + 16  # Ethernet, IPv4 with a router alert, and IGMPv3 for one group.
JOIN_BYTES = 2 * _REPORT_BYTES
"""What a join and its leave take on Ethernet. The system may repeat either, or merge two."""


def want_group(link: GroupLink, group: str, traffic: Traffic, *, is_wanted: bool) -> None:
    was_member = bool(link.subscribed)
    link.want(frozenset([group] * is_wanted))
    traffic.joins += bool(link.subscribed) and not was_member
