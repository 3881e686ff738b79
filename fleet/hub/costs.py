"""What an exchange has cost, from its report."""

from ...coordinator.report import PeerReport, Report
from ..wire.status import Cost
from .distribution import Exchange, Outcome
from .roster import HUB_NAME


def outcome_of(report: Report, exchange: Exchange) -> Outcome:
    """What passes between the hub and the broker on its behalf is sent, but not delivered."""
    devices = {name: peer for name, peer in report.peers.items() if name != HUB_NAME}
    served = {name: peer for name, peer in devices.items() if name in exchange.fetchers}
    served = {name: peer for name, peer in served.items() if peer.complete}
    published = sum(peer.published_bytes for peer in devices.values())
    delivered = sum(peer.delivered_bytes for peer in devices.values())
    multicast = sum(peer.multicast_bytes for peer in devices.values())
    has_helpers = bool(devices.keys() - exchange.fetchers)
    unshared = sorted(peer.delivered_bytes for peer in served.values() if _is_unshared(peer))
    unshared = unshared[: None if has_helpers else -1] if exchange.site else []
    cost = Cost(
        sent_bytes=report.published_bytes,
        hub_bytes=report.published_bytes - published,
        delivered_bytes=delivered,
        crossed_bytes=delivered + published - multicast,
        unshared=len(unshared),
        unshared_bytes=sum(unshared),
    )
    return Outcome(cost, set(served))


def _is_unshared(peer: PeerReport) -> bool:
    """It needed something, and most of that came through the broker, as it does to a relay."""
    return min(peer.held, default=1) < 1 and peer.multicast < 0.5
