"""Membership: who has joined, who is still there, and what each has advertised."""

import logging
import math
from collections.abc import Iterator

import numpy as np

from ..protocol import topics
from ..protocol.blobs import Download
from ..protocol.errors import MessageError
from ..protocol.holding import Holding, parse_advert
from ..protocol.limits import MAX_PEERS
from ..protocol.manifest import BlockIndex
from ..protocol.messages import Detail, Hello, Outgoing, Piece, Refusal, Stage, Status, Welcome
from ..protocol.text import printable
from ..protocol.timing import RETRY_SECONDS, SILENCE_SECONDS
from .member import Member, Pace

log = logging.getLogger(__name__)


class Roster:
    def __init__(self, index: BlockIndex, welcome: Welcome, outbox: list[Outgoing]) -> None:
        """`welcome` is what every member is sent, but for its own serial, slot and spending."""
        self.members: dict[str, Member] = {}
        self.departed: list[Member] = []
        """Members whose running process has gone since the owner last cleared this."""
        self.progress_at = 0.0
        """When a member last reached a rank that it had not had before."""
        self._index, self._welcome, self._outbox = index, welcome, outbox
        self._generations = len(index.interleaved(welcome.generation_blocks))
        self._by_run: dict[bytes, Member] = {}
        self._with_surplus: list[str] = []
        self._replaced: dict[bytes, Hello] = {}
        self._contested: dict[bytes, tuple[Member, int]] = {}

    def __iter__(self) -> Iterator[Member]:
        return iter(self.members.values())

    def __len__(self) -> int:
        return len(self.members)

    def ready(self) -> list[Member]:
        return [member for member in self if member.is_ready]

    def greet(self, hello: Hello, now: float) -> Member | None:
        """Answer a hello. Returns the member if a new process has joined."""
        if member := self._by_run.get(hello.run):
            self._send_welcome(member, now)
            return None
        if printable(hello.name) != hello.name:
            raise MessageError("a name with control characters")
        member = self.members.get(hello.name)
        if member and member.present:
            self._contest(member, hello, now)
            return None
        if not member and len(self) >= MAX_PEERS:
            log.warning("refused %s: an exchange takes at most %d peers", hello.name, MAX_PEERS)
            self._refuse(hello.run, Refusal(f"an exchange takes at most {MAX_PEERS} peers"))
            return None
        self._contested.pop(hello.run, None)
        self._replaced.pop(hello.run, None)
        return self._admit(hello, member, now)

    def hear(self, status: Status, now: float) -> Member | None:
        """Take in a status. Returns its member, unless it is out of date or a stranger's."""
        member = self._by_run.get(status.run)
        if not member:
            if (hello := self._replaced.get(status.run)) and not status.leaving:
                self.greet(hello, now)  # It was only silent, and wants its name back.
            return None
        if member.status and status.serial <= member.status.serial:
            return None
        if status.leaving and not status.advert and not member.timeline:
            self._lose(member)  # It has nothing to do with this file, whatever its stage says.
            log.info("%s has left without taking part", member.name)
            del self.members[member.name], self._by_run[member.hello.run]
            return None
        if not member.present and not status.leaving:
            log.info("%s is back", member.name)
            member.present, member.pace = True, Pace()
        self._update(member, status, now)
        if status.leaving:
            self._lose(member)
        elif status.welcome != member.welcome:
            if now - member.welcomed_at > RETRY_SECONDS:
                self._send_welcome(member, now)
        elif status.advert and status.revision != member.revision:
            is_under_way = member.download and member.download.offer == status.advert
            member.download = member.download if is_under_way else Download(status.advert)
        return member

    def take(self, piece: Piece, now: float) -> list[Member]:
        """Returns the members whose advert this piece completes."""
        advertised = []
        for member in self:
            if member.download and (content := member.download.add(piece, now)):
                offer, member.download = member.download.offer, None
                if member.status and member.status.advert == offer:
                    self._read_advert(member, content)
                    member.revision = member.status.revision
                    advertised.append(member)
        return advertised

    def ask_again(self, member: Member, now: float, detail: Detail | None = None) -> None:
        member.welcome += 1
        member.detail = member.detail if detail is None else detail
        member.stale, member.download = False, None
        self._send_welcome(member, now)

    def ask_all_for(self, detail: Detail, now: float) -> None:
        self._welcome.detail = detail
        for member in self:
            self.ask_again(member, now, detail)

    def tick(self, now: float) -> float:
        """Returns when to be called again at the latest."""
        deadline = math.inf
        for member in self:
            if member.present and now - member.heard_at > SILENCE_SECONDS:
                log.warning("%s has gone silent", member.name)
                self._lose(member)
            if member.present and member.download:
                if fetch := member.download.poll(now):
                    self._outbox.append((topics.inbox(member.hello.run), fetch))
                deadline = min(deadline, member.download.deadline)
        return deadline

    def _contest(self, member: Member, hello: Hello, now: float) -> None:
        """A restart or a namesake? Only a live holder of the name can answer a new question."""
        asked, serial = self._contested.get(hello.run, (None, 0))
        if asked is not member:
            self.ask_again(member, now)
            self._contested[hello.run] = member, member.welcome
        elif member.status and member.status.welcome >= serial:
            log.info("a second peer is named %s; it has to join by another name", hello.name)
            self._refuse(hello.run, Refusal.of_name(hello.name))

    def _admit(self, hello: Hello, before: Member | None, now: float) -> Member:
        bytes_allowed, block_size = hello.capacity_bytes, self._index.manifest.block_size
        capacity = None if bytes_allowed is None else bytes_allowed // block_size
        slot = before.slot if before else min(set(range(MAX_PEERS)) - {m.slot for m in self})
        member = Member(hello, slot, capacity, self._welcome.detail, now)
        if before:
            self._replaced[before.hello.run] = self._by_run.pop(before.hello.run).hello
            member.welcome, member.runs = before.welcome + 1, before.runs
            member.origin, member.timeline = before.origin, before.timeline
            member.spent, member.best_rank = before.spent, before.best_rank
        log.info("%s has %s", hello.name, "restarted" if before else "joined")
        self.members[hello.name] = self._by_run[hello.run] = member
        self._send_welcome(member, now)
        return member

    def _update(self, member: Member, status: Status, now: float) -> None:
        before = member.status
        if status.rescans > (before.rescans if before else 0):
            log.warning("the disk of %s has returned wrong data; it is scanning again", member.name)
        member.status, member.heard_at = status, now
        self._note_losses(member, before)
        member.runs[status.run] = status.usage
        member.spent = max(member.spent, status.spent)
        if member.is_whole and member.holding and not (before and before.stage > Stage.TRADING):
            member.holding = Holding(np.ones(self._index.manifest.blocks, bool))
        if not member.is_complete:
            member.completed_at = None
        elif member.completed_at is None:
            member.completed_at = now
        if status.stage != Stage.SCANNING:
            member.sample(now, status.rank)
        if status.rank > member.best_rank:
            member.best_rank, self.progress_at = status.rank, now
        for other in self if status.accused else ():
            if other.slot in status.accused and not other.faulty:
                log.warning("%s sent wrong packets; it is now a last resort", other.name)
                other.faulty = True

    def _note_losses(self, member: Member, before: Status | None) -> None:
        assert member.status
        if member.status.kept_old and not (before and before.kept_old):
            log.warning("%s has kept its earlier file as .old, as data would be lost", member.name)
        if member.status.surplus and member.name not in self._with_surplus:
            self._with_surplus.append(member.name)
            log.warning("%s has data where the content has none", member.name)
            if len(self._with_surplus) == 2:
                log.warning(
                    "several peers hold what the master lacks, so the master may be the damaged "
                    "one: check whether it is cut short or has zeroed stretches"
                )

    def _read_advert(self, member: Member, content: bytes) -> None:
        advert = parse_advert(content)
        if member.detail == Detail.RANKS:
            if len(advert.ranks) != self._generations:
                raise MessageError("an advert without one rank per generation")
            member.ranks = advert.ranks
            return
        holding = Holding.from_advert(advert, self._index.manifest.blocks)
        is_first = not (member.origin or member.ranks or member.hello.resumed)
        if is_first or member.detail == Detail.ORIGIN:
            member.origin = advert
        if member.detail == Detail.HOLDING:
            member.holding = Holding(np.ones_like(holding.known)) if member.is_whole else holding

    def _lose(self, member: Member) -> None:
        if member.present:
            member.present = False
            self.departed.append(member)

    def _send_welcome(self, member: Member, now: float) -> None:
        base = self._welcome
        welcome = Welcome(
            base.epoch,
            member.welcome,
            member.slot,
            base.manifest,
            member.detail,
            base.generation_blocks,
            member.spent,
        )
        member.welcomed_at = now
        self._outbox.append((topics.inbox(member.hello.run), welcome))

    def _refuse(self, run: bytes, refusal: Refusal) -> None:
        self._contested.pop(run, None)
        self._outbox.append((topics.inbox(run), refusal))
