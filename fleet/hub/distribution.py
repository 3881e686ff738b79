"""Which exchanges are open, and who takes part in each. It is free of I/O.

Devices share an exchange if they are of one site and need the same content: the release itself, or
its patch from one base. A site has one exchange at a time, so that it can serve its later ones.
"""

import logging
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import islice
from random import Random
from typing import Literal, NamedTuple

from ...protocol.base.limits import MAX_PEERS
from ...protocol.wire.ticket import KEY_BYTES
from ..releases.statements import SignedRelease
from ..wire.messages import Patch, Transfer
from ..wire.status import Cost, SiteStatus
from .gathering import Gathering
from .patches import Patches, is_patching
from .roster import Member, Roster
from .state import Fetch, Rollout

log = logging.getLogger(__name__)

_HELPERS = 3
_MOST_FETCHERS = MAX_PEERS - _HELPERS - 1
_MOST_BY_BROKER = 60  # A copy for each saves nothing, and a larger crowd is slow to notice things.
_MOST_EXCHANGES = 8  # The embedded broker holds this many windows.
_RETRY_SECONDS = 2.0


class Group(NamedTuple):
    release: str
    site: str
    base: str
    """Empty for the release itself."""


@dataclass(eq=False)
class Exchange:
    """For the runner to coordinate, with the hub as a peer."""

    key: bytes
    rollout: Rollout
    group: Group
    patch: Patch | None
    peers: int
    roles: dict[Member, Transfer] = field(default_factory=dict)
    fetchers: set[str] = field(default_factory=set)
    """The names of all that have been told to fetch."""

    @property
    def site(self) -> str:
        return self.group.site


class Outcome(NamedTuple):
    """Of an exchange that has not failed."""

    traffic: Cost
    """Its devices have yet to be counted."""
    served: set[str]


@dataclass(eq=False)
class Intake:
    """For the runner to bring into the store: by the exchange with this key, or as a copy."""

    key: bytes
    signed: SignedRelease
    source: SignedRelease | None = None


class Distribution:
    def __init__(self, roster: Roster, patches: Patches, rng: Random, *, multicast: bool) -> None:
        self.exchanges: list[Exchange] = []
        self.recoveries: dict[Intake, tuple[Member, Rollout]] = {}
        """Content that the hub lacks, on its way from a device."""
        self._roster, self._patches, self._rng, self._multicast = roster, patches, rng, multicast
        self._gathering, self._retry_at = Gathering(), 0.0
        self._seats: dict[Member, Exchange] = {}
        self._waiting_groups: set[Group] = set()
        self._sites_with_absent: set[str] = set()

    def transfers(self) -> dict[Member, Transfer]:
        return {member: each.roles[member] for member, each in self._seats.items()} | {
            member: Transfer("upload", intake.key, intake.signed.digest)
            for intake, (member, _) in self.recoveries.items()
        }

    def advance(
        self, targets: dict[Member, Rollout], recoverable: list[Rollout], now: float
    ) -> None:
        """`targets` has what each online device is meant to run."""
        followers = defaultdict[tuple[str, str], list[Member]](list)
        for member, rollout in targets.items():
            followers[rollout.signed.digest, member.facts.site].append(member)
        for exchange in [each for each in self.exchanges if each.group[:2] not in followers]:
            self._close(exchange)
        if now < self._retry_at:
            return
        for rollout in recoverable:
            self._recover(rollout)
        self._sites_with_absent = {m.facts.site for m in self._roster if not m.is_online}
        self._waiting_groups.clear()
        for (_, site), members in followers.items():
            if (rollout := targets[members[0]]).is_held:
                self._distribute(rollout, site, members, now)
        self._gathering.keep_only(self._waiting_groups)
        self._patches.choose_job()

    def finish_exchange(self, exchange: Exchange, outcome: Outcome | None, now: float) -> None:
        """Without an `outcome`, it has failed."""
        if exchange in self.exchanges:
            self._close(exchange)
        if not outcome:
            self._retry_at = now + _RETRY_SECONDS
            return
        cost, latest = outcome.traffic, Fetch(exchange.rollout.signed.number, bool(exchange.patch))
        for record in (member.record for member in self._roster if member.name in outcome.served):
            # One that fetches again, after a patch that it could not use or a resume, counts once.
            if record.fetched and record.fetched.number == latest.number:
                cost.add_device(-1, as_patch=record.fetched.as_patch)
            cost.add_device(1, as_patch=latest.as_patch)
            record.fetched = latest
        exchange.rollout.cost.add(cost)
        if exchange.site:
            exchange.rollout.sites.setdefault(exchange.site, SiteStatus()).add(cost)

    def finish_recovery(self, intake: Intake, error: str, now: float) -> None:
        _, rollout = self.recoveries.pop(intake)
        rollout.is_held = not error
        if error:
            log.warning("cannot get release %d back: %s", intake.signed.number, error)
            self._retry_at = now + _RETRY_SECONDS

    def _distribute(self, rollout: Rollout, site: str, members: list[Member], now: float) -> None:
        unseated: dict[Group, list[Member]] = {}
        for group, asking in self._groups(rollout, site, members):
            for member in asking:
                self._find_a_seat(member, group)
            unseated[group] = [member for member in asking if member not in self._seats]
        if site:
            is_open = any(each.rollout is rollout and each.site == site for each in self.exchanges)
            may_open = not is_open and not any(map(is_patching, members))
            unseated = dict(islice(unseated.items(), may_open))
        for group, waiting in unseated.items():
            if waiting and (not group.base or self._patches.get(rollout, group.base)):
                self._open_if_due(rollout, group, waiting, members, now)

    def _groups(
        self, rollout: Rollout, site: str, members: list[Member]
    ) -> list[tuple[Group, list[Member]]]:
        """Of those that need something. Patches come first, and among them the larger groups."""
        digest, groups = rollout.signed.digest, defaultdict[Group, list[Member]](list)
        bases = self._bases_within(rollout, site, members)
        for member in members:
            facts = member.facts
            if facts.subject == digest and facts.state == "fetching" and not is_patching(member):
                base = self._patches.base_for(member, rollout)
                groups[Group(digest, site, base * (bases is None or base in bases))].append(member)
        return sorted(groups.items(), key=lambda entry: (not entry[0].base, -len(entry[1])))

    def _bases_within(self, rollout: Rollout, site: str, members: list[Member]) -> set[str] | None:
        """Once a site can share the release itself, no further patch need cross to it. These are
        the bases of those that it has, or is getting. Until then, None."""
        is_there = site and any(rollout.signed.digest in member.facts.held for member in members)
        if not is_there or rollout.sites.get(site, SiteStatus()).unshared:
            return None
        ids = {member.facts.patch for member in members}
        ids |= {each.patch.id for each in self.exchanges if each.patch and each.site == site}
        return {base for base, patch in rollout.patches.items() if patch and patch.id in ids}

    def _find_a_seat(self, member: Member, group: Group) -> None:
        """In an exchange that is open already."""
        if seat := self._seats.get(member):
            if seat.group != group or seat.roles[member].role != "fetch":
                del seat.roles[member], self._seats[member]
        elif _is_free(member):
            for exchange in self.exchanges:
                if exchange.group == group and len(exchange.fetchers) < self._most_fetchers(group):
                    self._seat(member, exchange, "fetch")
                    return

    def _open_if_due(
        self,
        rollout: Rollout,
        group: Group,
        waiting: list[Member],
        members: list[Member],
        now: float,
    ) -> None:
        most, free = self._most_fetchers(group), list(filter(_is_free, waiting))
        self._waiting_groups.add(group)
        if not free or not self._has_room_for(min(len(free), most)):
            return
        have_answered = free == waiting and all(map(_has_answered, members))
        may_return, stretch = group.site in self._sites_with_absent, self._roster.stretch
        if len(free) >= most or self._gathering.is_over(
            group, len(waiting), now, stretch, have_answered=have_answered, may_return=may_return
        ):
            self._waiting_groups.remove(group)
            self._open(rollout, group, free[:most])

    def _open(self, rollout: Rollout, group: Group, fetchers: list[Member]) -> None:
        patch = rollout.patches[group.base] if group.base else None
        able = [m for m in self._holders(rollout, patch) if m.facts.site == group.site]
        helpers = self._rng.sample(able, min(_HELPERS, len(able)))
        peers = len(fetchers) + len(helpers) + 1
        exchange = Exchange(self._rng.randbytes(KEY_BYTES), rollout, group, patch, peers)
        self.exchanges.append(exchange)
        for member in helpers:
            self._seat(member, exchange, "serve")
        for member in fetchers:
            self._seat(member, exchange, "fetch")

    def _seat(self, member: Member, exchange: Exchange, role: Literal["fetch", "serve"]) -> None:
        exchange.roles[member] = Transfer(
            role, exchange.key, exchange.group.release, exchange.patch
        )
        self._seats[member] = exchange
        if role == "fetch":
            exchange.fetchers.add(member.name)

    def _close(self, exchange: Exchange) -> None:
        self.exchanges.remove(exchange)
        for member in exchange.roles:
            del self._seats[member]

    def _most_fetchers(self, group: Group) -> int:
        return _MOST_FETCHERS if group.site or self._multicast else _MOST_BY_BROKER

    def _has_room_for(self, fetchers: int) -> bool:
        if len(self.exchanges) >= _MOST_EXCHANGES:
            return False
        busy = sum(m.is_online and m.facts.state == "fetching" for m in self._seats)
        return busy + fetchers <= MAX_PEERS

    def _holders(self, rollout: Rollout, patch: Patch | None = None) -> list[Member]:
        busy, digest = self.transfers(), rollout.signed.digest
        free = [m for m in self._roster.online() if m not in busy and m.facts.state != "fetching"]
        return [m for m in free if (m.facts.patch == patch.id if patch else digest in m.facts.held)]

    def _recover(self, rollout: Rollout) -> None:
        is_coming = any(each is rollout for _, each in self.recoveries.values())
        if not is_coming and (holders := self._holders(rollout)):
            member = self._rng.choice(holders)
            log.info("getting release %d back from %s", rollout.signed.number, member.name)
            intake = Intake(self._rng.randbytes(KEY_BYTES), rollout.signed)
            self.recoveries[intake] = member, rollout


def _is_free(member: Member) -> bool:
    """It knows that its last exchange is over, and has said how that ended."""
    is_seated = not member.plan or member.plan.transfer
    return _has_answered(member) and not is_seated and not member.facts.is_transferring


def _has_answered(member: Member) -> bool:
    return member.revision == member.confirmed_revision > 0
