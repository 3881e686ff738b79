"""The devices as the hub knows them: their names, whether they are online, and their plans."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from random import Random

from blake3 import blake3
from msgspec.structs import replace

from ...protocol.base.limits import MAX_NAME_CHARACTERS
from ...protocol.base.text import printable
from ...protocol.wire import topics
from ..limits import MAX_DEVICES
from ..wire.messages import EVERYONE, Answer, Call, Evidence, Facts, Outgoing, Plan, Report
from .state import Registration, State

log = logging.getLogger(__name__)

HUB_NAME = "hub"
ANSWER_SECONDS = 5.0
RETURN_SECONDS = 10.0
"""For how long, after the hub starts, every device is taken to be on its way back."""
_RECONNECT_SECONDS = 3.0
_ASK_AGAIN_SECONDS = 1.0
_REPORTS_PER_SECOND = 100


@dataclass(eq=False)
class Member:
    id: str
    record: Registration
    run: bytes = b""
    former_run: bytes = b""
    runs: int = 0
    challenge: bytes = b""
    serial: int = 0
    plan: Plan | None = None
    revision: int = 0
    confirmed_revision: int = 0
    is_online: bool = False
    is_owed_answer: bool = False
    """It has reported since the last tick, so it is certainly there."""
    heard_at: float = 0.0
    was_heard: bool = False
    answer_by: float = math.inf
    """When it will count as offline, if it has been asked something."""
    asked_at: float = -math.inf

    @property
    def name(self) -> str:
        return self.record.name

    @property
    def is_asked(self) -> bool:
        return self.answer_by < math.inf

    @property
    def facts(self) -> Facts:
        return self.record.facts


class Roster:
    def __init__(self, state: State, outbox: list[Outgoing], rng: Random) -> None:
        self.members = {id_: Member(id_, record) for id_, record in state.devices.items()}
        self.has_changed = False
        """Something that has to be saved has."""
        self.evidence: list[Evidence] = []
        self._state, self._outbox, self._secret = state, outbox, rng.randbytes(32)
        self._names = {HUB_NAME, *(member.name for member in self)}
        self._returning_until = self._earliest_return = math.inf
        self._has_warned = False

    def __iter__(self) -> Iterator[Member]:
        return iter(self.members.values())

    def online(self) -> list[Member]:
        return [member for member in self if member.is_online]

    @property
    def stretch(self) -> int:
        """A large fleet is given longer for everything."""
        return 1 + len(self.members) // _REPORTS_PER_SECOND

    def is_returning(self, now: float) -> bool:
        """A device is back once it has seen a plan, and so has said what the hub has forgotten."""
        if all(member.is_online and member.confirmed_revision for member in self):
            self._returning_until = min(self._returning_until, self._earliest_return)
        return now < self._returning_until

    def expect_returns(self, now: float, *, is_new: bool) -> None:
        """Unless the fleet `is_new`, some may come that a backup did not know."""
        self._earliest_return = now + _RECONNECT_SECONDS * (not is_new)
        self._returning_until = now + RETURN_SECONDS + self.stretch
        self.call_everyone(now)

    def call_everyone(self, now: float) -> None:
        self._outbox.append((EVERYONE, Call(min(len(self.members) / _REPORTS_PER_SECOND, 60))))
        for member in self.online():
            self._expect_answer(member, now)

    def ask(self, member: Member, now: float) -> None:
        if not member.is_asked or now >= member.asked_at + _ASK_AGAIN_SECONDS * self.stretch:
            self._outbox.append((topics.inbox(member.run), Call()))
            self._expect_answer(member, now)

    def hear(self, report: Report, key: bytes, now: float) -> None:
        """A new run has to repeat a challenge first, so that no recording can pass for it."""
        member = self.members.get(id_ := key.hex())
        if not member or (report.run, report.challenge) != (member.run, member.challenge):
            challenge = self._challenge(id_, report.run, member.runs if member else 0)
            challenge = member.challenge if member and report.run == member.run else challenge
            is_clone = bool(member and report.run == member.former_run)
            if report.challenge != challenge or not report.facts or is_clone:
                answer = Answer(report.run, report.serial, challenge, 0, is_clone=is_clone)
                self._outbox.append((topics.inbox(report.run), answer))
                return
            if not (member := member or self._enrol(id_, report.facts)):
                return
            member.former_run, member.run, member.runs = member.run, report.run, member.runs + 1
            member.challenge, member.serial = challenge, 0
        if report.serial > member.serial:
            self._take(member, report, now)

    def forget(self, name: str) -> Member | None:
        if member := next((each for each in self if each.name == name), None):
            del self.members[member.id], self._state.devices[member.id]
            self._names.remove(name)
            self.has_changed = True
            self._secret = blake3(self._secret).digest()  # Or a recording would bring it back.
        return member

    def tick(self, now: float) -> None:
        for member in self.online():
            heartbeat = member.plan.heartbeat_seconds if member.plan else 0
            if not member.is_asked and now > member.heard_at + 1.5 * heartbeat + 1:
                self.ask(member, now)
            if now > member.answer_by:
                log.info("%s is offline", member.name)
                member.is_online = False
            elif member.is_asked:
                self.ask(member, now)

    def tell(self, member: Member, plan: Plan, now: float) -> None:
        is_new = plan != member.plan
        if is_new:
            member.plan, member.revision = plan, member.revision + 1
        if is_new or member.is_owed_answer:
            news = plan if member.revision != member.confirmed_revision else None
            answer = Answer(member.run, member.serial, member.challenge, member.revision, news)
            self._outbox.append((topics.inbox(member.run), answer))
            member.is_owed_answer = False
            if news:
                self._expect_answer(member, now)

    def _expect_answer(self, member: Member, now: float) -> None:
        member.asked_at = now
        member.answer_by = min(member.answer_by, now + ANSWER_SECONDS + 2 * (self.stretch - 1))

    def _take(self, member: Member, report: Report, now: float) -> None:
        if member.was_heard and member.is_online == report.is_leaving:
            log.info("%s is %s", member.name, "offline" if report.is_leaving else "online")
        member.serial, member.confirmed_revision = report.serial, report.revision
        member.is_online = member.is_owed_answer = not report.is_leaving
        member.heard_at, member.was_heard, member.answer_by = now, True, math.inf
        if not (facts := report.facts):
            return
        before = member.facts
        if report.revision == 0 and facts.name != member.name:
            self._names.remove(member.name)
            member.record.name, self.has_changed = self._take_name(facts.name, member.id), True
        self.evidence += [facts.evidence] if facts.evidence else []
        member.record.facts = replace(facts, evidence=None)
        self.has_changed |= (facts.failure, facts.number) != (before.failure, before.number)

    def _enrol(self, id_: str, facts: Facts) -> Member | None:
        if len(self.members) >= MAX_DEVICES:
            if not self._has_warned:
                log.warning(
                    "a fleet has at most %d devices, so no more can join; "
                    "remove some with `swapmeet fleet forget`",
                    MAX_DEVICES,
                )
            self._has_warned = True
            return None
        record = Registration(name=self._take_name(facts.name, id_), facts=facts)
        self._state.devices[id_], self.members[id_] = record, Member(id_, record)
        self.has_changed = True
        log.info("%s has joined", record.name)
        return self.members[id_]

    def _take_name(self, wanted: str, id_: str) -> str:
        """A name belongs to the first key that asks for it."""
        name = wanted = printable(wanted)[:MAX_NAME_CHARACTERS].strip() or "device"
        mark = id_
        while name in self._names:
            mark = blake3(mark.encode()).hexdigest(3)
            name = f"{wanted[: MAX_NAME_CHARACTERS - 7]}-{mark}"
        self._names.add(name)
        return name

    def _challenge(self, id_: str, run: bytes, runs: int) -> bytes:
        return blake3(f"{id_} {run.hex()} {runs}".encode(), key=self._secret).digest(8)
