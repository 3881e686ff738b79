"""Membership: who has joined, who is still there, and what each has advertised."""

import logging
import math
from collections.abc import Iterator

from msgspec.structs import replace

from ...protocol.base.limits import MAX_INCARNATION, MAX_PEERS
from ...protocol.base.text import printable
from ...protocol.base.timing import RETRY_SECONDS, SILENCE_SECONDS, heartbeat_among, silence_after
from ...protocol.content.index import BlockIndex
from ...protocol.content.manifest import is_of_folder
from ...protocol.errors import MessageError
from ...protocol.wire import topics
from ...protocol.wire.messages import Hello, Outgoing, Piece, Refusal, Status, Welcome
from ...protocol.wire.records import Ability, Detail, Permit, Stage
from ..planning.model.costs import Terms
from .blob_server import BlobServer
from .history import History
from .inventory import Inventory
from .member import Member, Presence
from .multicast import Multicast
from .workload import Workload

log = logging.getLogger(__name__)

_SHARING_PART = 10  # Lateness counts as shared if one in this many has it.
_MOST_LATENESS = 2  # Times the usual silence.
_FADING = 0.1  # Seconds of allowance that are lost each second.


class Roster:
    def __init__(
        self,
        index: BlockIndex,
        blob_server: BlobServer,
        welcome: Welcome,
        outbox: list[Outgoing],
        expected: int,
    ) -> None:
        """`welcome` is what every member is sent, but for what is that member's own."""
        self._expected = expected
        self._incarnations = iter(range(MAX_INCARNATION + 1))
        self.members: dict[str, Member] = {}
        self.departed: list[Member] = []
        """Members whose running process has gone since the owner last cleared this."""
        self._lateness_seconds = self._noted_at = 0.0
        self.progress_at = 0.0
        """When a member last reached a rank that it had not had before."""
        self.is_mixed = False
        """A peer that knows no sets of receivers has joined."""
        self._index = index
        self._blob_server = blob_server
        self._welcome = welcome
        self._outbox = outbox
        self._generations = len(index.interleaved(welcome.generation_blocks))
        self._by_run: dict[bytes, Member] = {}
        self._with_surplus: set[str] = set()
        self._replaced: dict[bytes, Hello] = {}
        self._contested: dict[bytes, tuple[Member, int, float]] = {}

    def __iter__(self) -> Iterator[Member]:
        return iter(self.members.values())

    def __len__(self) -> int:
        return len(self.members)

    @property
    def silence_seconds(self) -> float:
        """After which a member is absent."""
        return silence_after(self.heartbeat_seconds) + self._lateness_seconds

    @property
    def is_complete(self) -> bool:
        return bool(self.members) and all(member.is_complete for member in self)

    @property
    def size(self) -> int:
        """With those that are still expected."""
        return max(len(self), self._expected)

    @property
    def heartbeat_seconds(self) -> int:
        return heartbeat_among(self.size)

    @property
    def is_crowd(self) -> bool:
        return self.heartbeat_seconds > 1

    def by_run(self, run: bytes) -> Member | None:
        return self._by_run.get(run)

    def present(self) -> list[Member]:
        return [member for member in self if member.is_present]

    def ready(self) -> list[Member]:
        return [member for member in self if member.is_ready]

    def start_clock(self, now: float) -> None:
        self.progress_at = now

    def greet(self, hello: Hello, now: float) -> None:
        if member := self._by_run.get(hello.run):
            self._send_welcome(member, now)
            return
        if printable(hello.name) != hello.name:
            raise MessageError("a name with control characters")
        member = self.members.get(hello.name)
        if self._welcome.sha256 and not hello.abilities & Ability.MERGE:
            self._refuse(hello.run, Refusal.of_old_peer())
        elif is_of_folder(self._index.manifest) and not hello.abilities & Ability.BRIEFS:
            log.warning("refused %s: it is too old for a folder; upgrade it", hello.name)
            self._refuse(hello.run, Refusal.of_old_peer("the exchange of a folder"))
        elif member and member.is_present:
            self._contest(member, hello, now)
        elif not member and len(self) >= MAX_PEERS:
            log.warning("refused %s: an exchange takes at most %d peers", hello.name, MAX_PEERS)
            self._refuse(hello.run, Refusal(f"an exchange takes at most {MAX_PEERS} peers"))
        else:
            self._contested.pop(hello.run, None)
            self._replaced.pop(hello.run, None)
            self._admit(hello, member, now)

    def hear(self, status: Status, now: float) -> Member | None:
        """Take in a status. Returns its member, unless it is out of date or a stranger's."""
        member = self._by_run.get(status.run)
        if not member:
            if (hello := self._replaced.get(status.run)) and not status.leaving:
                self.greet(hello, now)  # It was only silent, and wants its name back.
            return None
        if member.status and status.serial <= member.status.serial:
            return None
        if status.leaving and not status.advert and not member.history.timeline:
            self._lose(member)  # It has nothing to do with this file, whatever its stage says.
            log.info("%s has left without taking part", member.name)
            del self.members[member.name], self._by_run[member.hello.run]
            return None
        self._update(member, status, now)
        if status.leaving:
            self._lose(member)
        elif status.welcome == member.inventory.request:
            member.inventory.follow(status, now)
        elif now - member.inventory.requested_at > RETRY_SECONDS * self.heartbeat_seconds:
            self._send_welcome(member, now)
        return member

    def take(self, piece: Piece, now: float) -> list[Member]:
        """Returns the members whose advert this piece completes."""
        return [member for member in self if member.inventory.take(piece, member.status, now)]

    def ask_again(self, member: Member, now: float, detail: Detail | None = None) -> None:
        member.inventory.ask_again(detail)
        self._send_welcome(member, now)

    def ask_all_for(self, detail: Detail, now: float) -> None:
        self._welcome.detail = detail
        for member in self:
            self.ask_again(member, now, detail)

    def tick(self, now: float) -> float:
        """Returns when to be called again at the latest."""
        deadline, present = math.inf, self.present()
        self._note_lateness(present, now)
        for member in present:
            if now - member.presence.heard_at > self.silence_seconds:
                log.warning("%s has gone silent", member.name)
                self._lose(member)
            elif download := member.inventory.download:
                if fetch := download.poll(now):
                    self._outbox.append((topics.inbox(member.hello.run), fetch))
                deadline = min(deadline, download.deadline)
        return deadline

    def _note_lateness(self, present: list[Member], now: float) -> None:
        """What a part of a crowd shares is overload, and is allowed for, and for a while after."""
        heard = sorted(member.presence.heard_at for member in present) * self.is_crowd
        shared = now - heard[len(heard) // _SHARING_PART] - self.heartbeat_seconds if heard else 0
        faded = self._lateness_seconds - _FADING * (now - self._noted_at)
        most = _MOST_LATENESS * silence_after(self.heartbeat_seconds)
        self._lateness_seconds, self._noted_at = min(max(2 * shared, faded, 0), most), now

    def _contest(self, member: Member, hello: Hello, now: float) -> None:
        """A restart or a namesake? Only a live holder of the name can answer a new question."""
        asked, serial, asked_at = self._contested.get(hello.run, (None, 0, now))
        if asked is not member:
            self.ask_again(member, now)
            self._contested[hello.run] = member, member.inventory.request, now
        elif member.status and member.status.welcome >= serial:
            log.info("a second peer is named %s; it has to join by another name", hello.name)
            self._refuse(hello.run, Refusal.of_name(hello.name))
        elif now - max(asked_at, member.presence.heard_at) > SILENCE_SECONDS:
            self._lose(member)  # It was asked, so a crowd's slow heartbeat is no excuse.

    def _admit(self, hello: Hello, before: Member | None, now: float) -> None:
        manifest, allowed_bytes = self._index.manifest, hello.capacity_bytes
        capacity = None if allowed_bytes is None else allowed_bytes // manifest.block_size
        permit = self._permit_for(hello)
        is_listener = bool(permit and self.is_crowd and hello.abilities & Ability.CROWDS)
        member = Member(
            hello,
            before.slot if before else min(set(range(MAX_PEERS)) - {m.slot for m in self}),
            Terms(hello.name, hello.weight or 1.0, hello.exponent or 1.0, capacity),
            Presence(now),
            Inventory(manifest.blocks, self._generations, self._welcome.detail, hello.resumed),
            Workload(capacity, before.workload.spent if before else 0),
            before.history if before else History(),
            Multicast(permit, is_listener),
        )
        if before:
            self._replaced[before.hello.run] = self._by_run.pop(before.hello.run).hello
            member.inventory.inherit(before.inventory)
            member.history.restart()
        if before or not self._welcome.sha256:  # A merge has said so, and admits anew at each try.
            log.info("%s has %s", hello.name, "restarted" if before else "joined")
        self.members[hello.name] = self._by_run[hello.run] = member
        self.is_mixed |= not member.knows_sets
        self._blob_server.note_join(member, now)
        self._send_welcome(member, now)

    def _permit_for(self, hello: Hello) -> Permit | None:
        offered = self._welcome.permit
        if not offered or not hello.abilities & Ability.MULTICAST:
            return None
        return next((Permit(incarnation, offered.ttl) for incarnation in self._incarnations), None)

    def _update(self, member: Member, status: Status, now: float) -> None:
        if not member.is_present and not status.leaving:
            log.info("%s is back", member.name)
            member.workload.forget_pace()
            member.flags.clear_slow()
        self._log_disk_events(member, status)
        if status.stage > Stage.TRADING and not member.is_whole:
            member.inventory.fill()
        member.presence.hear(status, now)
        member.workload.count(status)
        member.multicast.hear(status.reception)
        if member.history.record(status, now):
            self.progress_at = now
        for other in self if status.accused else ():
            if other.slot in status.accused and not other.flags.is_faulty:
                log.warning("%s sent wrong packets; it is now a last resort", other.name)
                other.flags.mark_faulty()

    def _log_disk_events(self, member: Member, status: Status) -> None:
        """Tell the user what has happened to this member's disk and file."""
        before = member.status
        if status.rescans > (before.rescans if before else 0):
            log.warning(
                "the disk of %s has returned wrong data, or another program has written there; "
                "it is scanning again",
                member.name,
            )
        if status.surplus and member.name not in self._with_surplus:
            self._with_surplus.add(member.name)
            log.warning("%s has data where the content has none", member.name)
            if len(self._with_surplus) == 2:
                log.warning(
                    "several peers hold what the original lacks, so the original may be the "
                    "damaged one: check whether it is cut short or has zeroed stretches"
                )
        if status.kept_old and not (before and before.kept_old):
            files = "files" if is_of_folder(self._index.manifest) else "file"
            log.warning("%s has kept its earlier %s as a backup", member.name, files)

    def _lose(self, member: Member) -> None:
        if member.is_present:
            member.presence.lose()
            self.departed.append(member)

    def _send_welcome(self, member: Member, now: float) -> None:
        inventory = member.inventory
        welcome = replace(
            self._welcome,
            serial=inventory.request,
            slot=member.slot,
            detail=inventory.detail,
            spent=member.workload.spent,
            permit=member.multicast.permit,
            brief=self._blob_server.brief_for(member.hello.abilities),
        )
        inventory.asked(now)
        self._outbox.append((topics.inbox(member.hello.run), welcome))

    def _refuse(self, run: bytes, refusal: Refusal) -> None:
        self._contested.pop(run, None)
        self._outbox.append((topics.inbox(run), refusal))
