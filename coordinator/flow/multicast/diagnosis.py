"""Telling the user when multicast was asked for and is hardly used, or misses a peer, and why."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping

from ....protocol.transport.local_addresses import LOOPBACK, subnets_overlap
from ....protocol.transport.multicast.datagrams import PORT
from ...membership.member import Member
from ...membership.roster import Roster

log = logging.getLogger(__name__)

_PATIENCE_SECONDS = 5.0
_MAX_NAMES = 3
_MAX_CAUSES = 2


class Diagnosis:
    """It counts each packet once for every receiver that it is meant for."""

    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._by_multicast = 0
        self._by_broker: defaultdict[str, Counter[str]] = defaultdict(Counter)
        """By cause, and then by the name of the peer that the cause is about."""
        self._reached: set[str] = set()
        self._missed: dict[str, tuple[str, str]] = {}
        """By receiver that wants multicast: why it last used the broker, and whom that is about."""
        self._poor_since = math.inf
        self._has_warned = False

    def count_multicast(self, receiver: Member, packets: int) -> None:
        self._by_multicast += packets
        self._reached.add(receiver.name)

    def count_broker(self, sender: Member, receiver: Member, packets: int) -> None:
        member, cause = _cause(sender, receiver)
        self._by_broker[cause][member.name] += packets
        if sender.multicast.permit and receiver.multicast.permit:
            self._missed[receiver.name] = cause, member.name

    def count_fallback(self, receiver: Member, packets: int) -> None:
        cause = "the broker proved faster for {}, as it may on Wi-Fi"
        self._by_broker[cause][receiver.name] += packets

    def review(self, now: float) -> None:
        """A long exchange need not be over before its user is told."""
        self._poor_since = min(self._poor_since, now) if self._is_poor else math.inf
        if now - self._poor_since > _PATIENCE_SECONDS:
            self._warn_if_poor()

    def conclude(self) -> None:
        """Only at the end is it known that nothing will reach a peer."""
        self._warn_if_poor()
        if (missed := self._missed.keys() - self._reached) and not self._has_warned:
            self._has_warned = True
            causes = defaultdict[str, Counter[str]](Counter)
            for cause, name in map(self._missed.__getitem__, sorted(missed)):
                causes[cause][name] += 1
            log.warning("multicast carried nothing to %s: %s", _listed(missed), _explained(causes))

    def _warn_if_poor(self) -> None:
        if self._is_poor and not self._has_warned:
            self._has_warned = True
            log.warning(
                "multicast was hardly used, and most data went through the broker: %s",
                _explained(self._by_broker),
            )

    @property
    def _is_poor(self) -> bool:
        """Grants by multicast may come to nothing, and the first release reports no arrivals."""
        if not (by_broker := sum(names.total() for names in self._by_broker.values())):
            return False
        runs = [usage.traffic for member in self._roster for usage in member.history.runs.values()]
        shortfall = sum(traffic.taken - 2 * traffic.taken_by_multicast for traffic in runs)
        return by_broker > self._by_multicast or shortfall > 0


def _cause(sender: Member, receiver: Member) -> tuple[Member, str]:
    """Why this pair uses the broker. The text has a place for the names of such members."""
    for member in (sender, receiver):
        if not member.multicast.permit:
            return member, "it is turned off on {}, by --no-multicast or a release without it"
        if not member.hello.subnet or (member.multicast.permit.ttl and _is_isolated(member)):
            return member, "it needs an IPv4 address, and there is none on {}"
        if not member.multicast.reception:
            return member, "it could not be started on {}, where a warning says why"
    if receiver.multicast.is_excluded:
        return receiver, "too much of it was lost on the way to {}"
    if _is_isolated(receiver) and sender.hello.subnet != receiver.hello.subnet:
        return receiver, (
            "the broker's address is a loopback one, so it does not leave this host for {}; "
            "give this machine's address on the LAN as --advertise"
        )
    ours, theirs = sender.subnet, receiver.subnet
    if ours != theirs and not subnets_overlap(ours, theirs):
        return receiver, "it cannot leave the sender's subnet to reach {}"
    return receiver, (
        f"it did not arrive at {{}}; a firewall there may block UDP port {PORT}, or a switch or "
        "an access point may drop multicast"
    )


def _is_isolated(member: Member) -> bool:
    return member.subnet == LOOPBACK.subnet


def _explained(causes: Mapping[str, Counter[str]]) -> str:
    commonest = sorted(causes, key=lambda cause: -causes[cause].total())[:_MAX_CAUSES]
    return ". Also, ".join(cause.format(_listed(causes[cause])) for cause in commonest)


def _listed(names: Collection[str]) -> str:
    shown, more = sorted(names)[:_MAX_NAMES], len(names) - _MAX_NAMES
    *others, last = [*shown, f"{more} more"] if more > 0 else shown
    return f"{', '.join(others)} and {last}" if others else last
