"""Switching to a release, checking it, and switching back. It is free of I/O.

Each phase is saved before its job, and each job may be repeated, so a restart simply goes on. The
one exception is `--activate`: once begun it is never run again, since it may be what rebooted.
"""

import logging
from random import Random

from msgspec.structs import replace

from ..limits import MAX_DETAIL_CHARACTERS
from ..releases.statements import SignedRelease
from ..wire.messages import Failure
from .jobs import Job, Prune, Run, Save, Switch, Verify
from .state import STEPS, Phase, State

log = logging.getLogger(__name__)

MAX_RESTARTS = 10
_KEPT_FAILURES = 4
_RETRY_SECONDS = 2.0


class Installer:
    def __init__(self, state: State, whole: set[str], rng: Random) -> None:
        self.state = self.saved = state
        self.whole = whole
        """The digests of the releases that are on disk."""
        self.linked = state.previous if state.phase == Phase.SWITCHING else state.current
        self.problem, self.checked = "", b""
        self.wanted: SignedRelease | None = None
        self.may_activate, self.recheck = False, b""
        """With `wanted`, these are for the owner to keep up to date."""
        self.retry_at = 0.0
        self._rng, self._checking_for = rng, b""
        self._is_in_doubt = False
        """The disk may have another state than `saved`, as a failed save or a `Run` leaves it."""
        self._pruned: Prune | None = None
        self._problem_job: type[Job] | None = None

    @property
    def has_room(self) -> bool:
        """What could be pruned for the wanted release has been."""
        return self._pruned == self._prune()

    @property
    def floor(self) -> int:
        """Only a higher number is taken."""
        return max(self.state.current.number if self.state.current else 0, self.state.floor)

    @property
    def _is_saved(self) -> bool:
        return self.state == self.saved and not self._is_in_doubt

    def resume(self, linked: int | None, *, has_activated: bool) -> None:
        """At the start. `linked` is the number that the link really has."""
        state = self.state
        is_linked = linked == (state.current and state.current.number)
        if state.phase in (Phase.ACTIVATING, Phase.CHECKING):
            self.update(restarts=state.restarts + 1)
            if not is_linked:  # It was switching back, and the disk was too full to say so.
                self._fail("it was switched back for a reason that could not be saved")
            elif state.restarts >= MAX_RESTARTS:
                self._fail(f"the device restarted {MAX_RESTARTS} times before --check could end")
            elif has_activated:
                if state.phase == Phase.ACTIVATING:
                    log.warning("the end of --activate was not seen, so --check alone decides")
                self._enter(Phase.CHECKING)
        elif state.phase == Phase.REACTIVATING and has_activated:
            self._enter(Phase.SETTLED)
        if state.newest and state.newest.number > self.floor and not self.failure_of(state.newest):
            self.wanted = state.newest  # So what has been fetched stays until the hub is heard.

    def inspect(self, linked: int | None, *, is_there: bool) -> None:
        """Between jobs: the link's real number, and whether the release in use still exists."""
        if self.state.phase != Phase.SETTLED or not (current := self.state.current):
            return
        if not is_there:
            log.warning("release %d has been deleted; fetching it again", current.number)
            self.whole.discard(current.digest)
            self.update(current=None, previous=None, floor=current.number - 1)
        elif linked != current.number:
            self.linked = None

    def prune_again(self) -> None:
        """A patch has taken some of the room."""
        self._pruned = None

    def update(self, **changes: object) -> None:
        self.state = replace(self.state, **changes)

    def failure_of(self, release: SignedRelease | None) -> Failure | None:
        digest = release and release.digest
        return next((each for each in self.state.failures if each.release == digest), None)

    def next_job(self, now: float) -> Job | None:
        state, is_rested = self.state, now >= self.retry_at
        match state.phase:
            case Phase.SWITCHING | Phase.SWITCHING_BACK if not self._is_saved and is_rested:
                return Save(state)
            case Phase.SWITCHING if is_rested:
                return Switch(state.current)
            case Phase.SWITCHING_BACK if is_rested or self._problem_job is not Switch:
                return Switch(state.current)  # The release may be what has filled the disk.
            case Phase.ACTIVATING | Phase.CHECKING | Phase.REACTIVATING:
                assert state.current
                hook = "check" if state.phase == Phase.CHECKING else "activate"
                return Run(hook, state.current, state)
            case Phase.SETTLED:
                return self._when_settled(is_rested=is_rested)
        return None

    def finish(self, job: Job, error: str, now: float) -> None:
        """`error` is empty if the job went well."""
        if isinstance(job, Save | Switch):
            self._note_problem(job, error, now)
        match job:
            case Save():
                self.saved, self._is_in_doubt = self.saved if error else job.state, bool(error)
            case Prune():
                self._pruned = job
                self.whole &= {each.digest for each in self._kept(job.incoming)}
                if error:
                    log.warning("%s", error)
            case Verify() if error:
                log.warning("%s; fetching it again", error)
                self.whole.discard(job.release.digest)
            case Verify() if job.release == self._activatable():
                log.info("switching to release %d", job.release.number)
                self._enter(
                    Phase.SWITCHING,
                    current=job.release,
                    previous=self.state.current,
                    is_final=False,
                )
            case Switch() if not error:
                self._switched(job.release)
            case Switch() if self.state.phase == Phase.SWITCHING:
                self._fail(error)
            case Run():
                self._ran(job, error)

    def _when_settled(self, *, is_rested: bool) -> Job | None:
        state = self.state
        if not self._is_saved and is_rested:
            return Save(state)
        if self.linked != state.current and is_rested:
            return Switch(state.current)
        if state.is_final:
            self.checked = self.recheck
        if not self.has_room:
            return self._prune()
        if self._is_saved and (release := self._activatable()):
            return Verify(release)
        is_asked = self.recheck not in (b"", self.checked) and state.current == self.wanted
        if is_asked and state.current:
            self._checking_for = self.recheck
            self._enter(Phase.CHECKING)
            return Run("check", state.current, self.state)
        return None

    def _activatable(self) -> SignedRelease | None:
        wanted = self.wanted
        is_due = wanted and self.may_activate and wanted.digest in self.whole
        is_newer = wanted and wanted.number > self.floor
        return wanted if is_due and is_newer and not self.failure_of(wanted) else None

    def _kept(self, incoming: SignedRelease | None) -> list[SignedRelease]:
        """Also what the disk's own record needs, since a power cut would go back to that."""
        states = self.state, self.saved
        kept = [incoming, *(each for state in states for each in (state.current, state.previous))]
        return [release for release in kept if release]

    def _prune(self) -> Prune:
        is_incoming = self.wanted and self.wanted != self.state.current
        incoming = self.wanted if is_incoming else None
        return Prune(frozenset(release.number for release in self._kept(incoming)), incoming)

    def _switched(self, release: SignedRelease | None) -> None:
        self.linked = release
        if self.state.phase == Phase.SWITCHING:
            self._enter(Phase.ACTIVATING)
        elif self.state.phase == Phase.SWITCHING_BACK:
            self._enter(Phase.REACTIVATING if release else Phase.SETTLED)

    def _ran(self, job: Run, error: str) -> None:
        self._is_in_doubt = True
        if self.state.phase == Phase.REACTIVATING:
            if error:
                log.warning("after switching back, %s", error)
            self._enter(Phase.SETTLED)
        elif error:
            self._fail(error)
        elif self.state.phase == Phase.ACTIVATING:
            self._enter(Phase.CHECKING)
        else:
            log.info("release %d is running", job.release.number)
            self.checked = self._checking_for
            self._enter(Phase.SETTLED, restarts=0)

    def _fail(self, error: str) -> None:
        failed, state = self.state.current, self.state
        assert failed
        back = f"release {state.previous.number}" if state.previous else "no release"
        log.warning("release %d failed, so switching back to %s: %s", failed.number, back, error)
        text = error[:MAX_DETAIL_CHARACTERS]
        failure = Failure(self._rng.randbytes(8), failed.digest, failed.number, text)
        self._enter(
            Phase.SWITCHING_BACK,
            current=state.previous,
            previous=None,
            is_final=True,
            failures=(failure, *state.failures)[:_KEPT_FAILURES],
            restarts=0,
        )

    def _enter(self, phase: Phase, **changes: object) -> None:
        before = self.state.phase
        assert phase == before or phase in STEPS[before], f"no step from {before} to {phase}"
        self.update(phase=phase, **changes)

    def _note_problem(self, job: Job, error: str, now: float) -> None:
        if error:
            if error != self.problem:
                log.warning("%s; trying again", error)
            self.problem, self._problem_job = error, type(job)
            self.retry_at = now + _RETRY_SECONDS
        elif type(job) in (self._problem_job, Save):
            self.problem, self._problem_job = "", None
