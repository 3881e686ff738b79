"""Taking the latest rollout through its stages, and halting it. It is free of I/O."""

import logging
from random import Random

from ..releases.sshsig import Key
from ..releases.stages import devices_in
from ..releases.statements import Receipt, Signed
from .roster import Member, Roster
from .state import Rollout, State, Step

log = logging.getLogger(__name__)

_MOST_NAMED = 3
_JUMP_SECONDS = 60.0


class _Soak:
    """The hub's own clock gives a jump a little time, which must not cut a soak short."""

    def __init__(self, reading: float) -> None:
        self._seconds, self._reading = 0.0, reading

    def seconds_at(self, reading: float) -> float:
        step, self._reading = reading - self._reading, reading
        self._seconds += step if 0 < step < _JUMP_SECONDS else 0
        return self._seconds


class Staging:
    def __init__(self, state: State, roster: Roster, key: Key, rng: Random) -> None:
        self.has_changed = False
        self.note = ""
        """What the rollout is waiting for."""
        self._state, self._roster, self._key, self._rng = state, roster, key, rng
        self._soak: _Soak | None = None

    def advance(self, now: float, reading: float) -> None:
        """`now` is by the hub's clock, and `reading` by the system's."""
        self.note = ""
        if not (rollout := self._state.latest) or rollout.step == Step.HALTED:
            return
        if reason := self._trouble(rollout, now):
            self.halt(reason)
        elif rollout.is_running and self._roster.is_returning(now):
            self.note = "waiting for devices to reconnect"
        else:
            while rollout.is_running and self._take_a_step(rollout, now, reading):
                self.has_changed = True

    def halt(self, reason: str) -> None:
        if (rollout := self._state.latest) and rollout.step != Step.HALTED:
            log.warning("release %d is halted: %s", rollout.signed.number, reason.split("\n")[0])
            rollout.enter(Step.HALTED)
            rollout.reason, rollout.recheck, self.has_changed = reason, b"", True

    def resume(self) -> None:
        """Each failure that is known is pardoned, and the stage begins again."""
        for member in self._roster:
            if failure := member.facts.failure:
                member.record.pardoned = failure.id
        if (rollout := self._state.latest) and rollout.step == Step.HALTED:
            log.info("release %d goes on", rollout.signed.number)
            rollout.enter(Step.ACTIVATING)
            rollout.admitted -= rollout.watched
            rollout.watched, rollout.reason = set(), ""
        self.has_changed = True

    def _watched(self, rollout: Rollout) -> list[Member]:
        return [member for member in self._roster if member.id in rollout.watched]

    def _trouble(self, rollout: Rollout, now: float) -> str:
        for member in self._roster:
            failure = member.facts.failure
            is_news = failure and failure.id != member.record.pardoned
            if failure and is_news and failure.release == rollout.signed.digest:
                return f"it failed on {member.name}: {failure.text}"
        release = rollout.signed.release
        for member in self._watched(rollout):
            is_needed = release.soak_seconds or not _has_passed(member, rollout)
            is_silent = not member.is_online and now - member.heard_at > release.silence_seconds
            if is_needed and is_silent and not self._roster.is_returning(now):
                return f"{member.name} fell silent after activating it"
        return ""

    def _take_a_step(self, rollout: Rollout, now: float, reading: float) -> bool:
        soak_seconds = rollout.signed.release.soak_seconds
        if rollout.step == Step.SOAKING:
            self._soak = self._soak or _Soak(reading)
            if self._soak.seconds_at(reading) < soak_seconds:
                self.note = "soaking"
                return False
            rollout.enter(Step.RECHECKING)
            rollout.recheck = self._rng.randbytes(8)
            return True
        self._soak = None
        awaited = self._admit(rollout, now) if rollout.step == Step.ACTIVATING else []
        awaited += [each for each in self._watched(rollout) if not _has_passed(each, rollout)]
        if awaited or not rollout.admitted:
            self.note = f"waiting for {_some(awaited) or 'a device to come online'}"
            return False
        if rollout.step == Step.ACTIVATING and rollout.watched and soak_seconds:
            rollout.enter(Step.SOAKING)
        else:
            self._end_stage(rollout)
        return True

    def _admit(self, rollout: Rollout, now: float) -> list[Member]:
        """Returns those of this stage that cannot be admitted yet.

        The longest known go first, so that nobody who has just joined can vouch for a release.
        A device is admitted only as it reports, since any silence after that halts the rollout.
        """
        signed, admitted = rollout.signed, rollout.admitted
        waiting = [
            member
            for member in self._roster.online()
            if member.id not in admitted
            if member.facts.number < signed.number or member.facts.current == signed.digest
        ]
        waiting.sort(key=lambda member: member.facts.state == "blocked")
        size = devices_in(signed.release.stages[rollout.stage], len(waiting) + len(admitted))
        chosen = waiting[: max(size - len(admitted), 0)]
        for member in chosen:
            facts = member.facts
            is_ready = facts.state == "ready" and facts.subject == signed.digest
            if facts.current == signed.digest or (is_ready and member.is_owed_answer):
                admitted.add(member.id)
                rollout.watched.add(member.id)
                self.has_changed = True
            elif is_ready:
                self._roster.ask(member, now)
        return [member for member in chosen if member.id not in admitted]

    def _end_stage(self, rollout: Rollout) -> None:
        signed, rollout.watched, rollout.recheck = rollout.signed, set(), b""
        if rollout.stage + 1 < len(signed.release.stages):
            log.info("release %d has passed stage %d", signed.number, rollout.stage + 1)
            rollout.enter(Step.ACTIVATING)
            rollout.stage += 1
            return
        log.info("release %d has passed every stage", signed.number)
        receipt = Receipt(fleet=signed.release.fleet, release=signed.digest)
        rollout.enter(Step.DONE)
        rollout.admitted, rollout.receipt = set(), Signed.by(self._key, receipt)


def _has_passed(member: Member, rollout: Rollout) -> bool:
    facts = member.facts
    is_running = facts.current == rollout.signed.digest and facts.state == "running"
    return is_running and rollout.recheck in (b"", facts.checked)


def _some(members: list[Member]) -> str:
    named = [
        f"{member.name} ({member.facts.problem or _doing(member)})"
        for member in members[:_MOST_NAMED]
    ]
    more = len(members) - len(named)
    return ", ".join(named) + (f" and {more:,} more" if more else "")


def _doing(member: Member) -> str:
    if not member.is_online:
        return "silent"
    return "yet to answer" if member.facts.state in ("running", "empty") else member.facts.state
