"""A device's logic, free of I/O: what it believes of the hub's plan, and what it reports.

Give it messages (`receive`), and call `tick` after anything has happened and whenever it asks.
Publish its `outbox`, do its `job`, and either take part in its `transfer` or do its `patching`.
"""

import logging
import math
from random import Random

from ...protocol.errors import InputError
from ..limits import MAX_DETAIL_CHARACTERS
from ..releases.statements import SignedRelease
from ..releases.trust import Trust
from ..wire.messages import (
    HUB,
    LISTS_PER_MESSAGE,
    Answer,
    Call,
    Evidence,
    Facts,
    Message,
    Outgoing,
    Patch,
    Plan,
    Transfer,
)
from ..wire.status import DeviceState
from .contact import Contact
from .installer import Installer
from .jobs import Job, Patching, Prune
from .state import Phase, State

log = logging.getLogger(__name__)

_FIRST_PAUSE_SECONDS = 1.0
_LONGEST_PAUSE_SECONDS = 30.0
_RECONNECT_SPREAD_SECONDS = 0.2
_PHASE_STATES: dict[Phase, DeviceState] = {
    Phase.SWITCHING: "activating",
    Phase.ACTIVATING: "activating",
    Phase.CHECKING: "checking",
    Phase.SWITCHING_BACK: "failed",
    Phase.REACTIVATING: "failed",
}


class Device:
    def __init__(
        self, trust: Trust, state: State, whole: set[str], name: str, site: str, rng: Random
    ) -> None:
        """`trust` is the invite's, and `whole` has the digests of the releases on disk."""
        self.outbox: list[Outgoing] = []
        self.job: Job | None = None
        self.transfer: tuple[Transfer, SignedRelease] | None = None
        self.patching: Patching | None = None
        self.can_patch, self.patch = True, ("", "")
        """For the owner to set at the start. `patch` is a release's digest and its patch's id."""
        self.is_transferring = False
        self.writing: SignedRelease | None = None
        """For the owner to set. Leaving an exchange, or giving up a patch, takes a moment."""
        self.contact, self.installer = Contact(rng), Installer(state, whole, rng)
        self._trust, self._name, self._site = trust.extended(state.lists), name, site
        self._plan: Plan | None = None
        self._basis: object = None
        self._refusal = self._fetch_problem = ""
        self._unfit: set[str] = set()
        """The releases that it has failed to serve."""
        self._ended_key, self._unpatchable = b"", ""
        self._fetch_at, self._pause_seconds = 0.0, _FIRST_PAUSE_SECONDS

    @property
    def peer_name(self) -> str:
        return self._plan.name if self._plan else self._name

    def reconnect(self, now: float) -> None:
        """The link has come up or gone down, and only a report shows if the hub is there."""
        self.contact.report_within(_RECONNECT_SPREAD_SECONDS, now)

    def receive(self, message: Message, now: float) -> None:
        if isinstance(message, Call):
            self.contact.report_within(message.spread_seconds, now)
        elif isinstance(message, Answer):
            self.contact.hear(message, now)

    def tick(self, now: float) -> float:
        """Do what is due, and return the seconds until more will be."""
        basis = (plan := self.contact.plan), self.installer.floor
        if plan and basis != self._basis:
            self._basis = basis
            self._follow(plan)
        self._tidy()
        self.job = self.job or self._next_job(now)
        self.patching = self._due_patching(now)
        self.transfer = None if self.patching else self._due_transfer(now)
        if report := self.contact.due(self._facts(now), now):
            self.outbox.append((HUB, report))
        pauses = (at for at in (self._fetch_at, self.installer.retry_at) if at > now)
        return min(self.contact.due_at, *pauses, math.inf) - now

    def finish_job(self, error: str, now: float) -> None:
        assert self.job
        job, self.job = self.job, None
        self.installer.finish(job, error, now)

    def finish_transfer(self, transfer: Transfer, error: str, now: float) -> None:
        """Not for one that was stopped because it was no longer the plan."""
        if transfer.role != "fetch":
            self._ended_key = transfer.key
            self._unfit &= self.installer.whole
            if error and transfer.patch:
                self.patch = "", ""
            elif error:
                self._unfit.add(transfer.release)
        elif transfer.patch and not error:
            self.patch = transfer.release, transfer.patch.id
            self.installer.prune_again()
        else:
            self._finish_fetching(transfer.release, error, now)

    def finish_patching(self, job: Patching, error: str, now: float, *, is_useless: bool) -> None:
        """A patch that `is_useless` would fail again, or is gone. Otherwise it is tried again."""
        if is_useless:
            log.warning("%s; fetching release %d by blocks", error, job.release.number)
            self._unpatchable = job.release.digest
        else:
            self._finish_fetching(job.release.digest, error, now)

    def leave(self, now: float) -> None:
        self.outbox.append((HUB, self.contact.report(self._facts(now), is_leaving=True)))

    def _next_job(self, now: float) -> Job | None:
        """A release that is no longer wanted is not pruned until nothing writes into it."""
        job = self.installer.next_job(now)
        must_wait = isinstance(job, Prune) and self.writing not in (None, job.incoming)
        return None if must_wait else job

    def _finish_fetching(self, digest: str, error: str, now: float) -> None:
        if not error:
            self.installer.whole.add(digest)
            self._fetch_problem, self._pause_seconds = "", _FIRST_PAUSE_SECONDS
            return
        if error != self._fetch_problem:
            log.warning("%s; trying again", error)
        self._fetch_problem, self._fetch_at = error, now + self._pause_seconds
        self._pause_seconds = min(2 * self._pause_seconds, _LONGEST_PAUSE_SECONDS)

    def _follow(self, plan: Plan) -> None:
        installer, before, refusal = self.installer, self._plan, ""
        if plan.name not in (self._name, before and before.name):
            log.warning(
                "another device is named %s, so this one is %s; "
                "if the other is gone, `swapmeet fleet forget` frees its name",
                *(self._name, plan.name),
            )
        try:
            self._trust = self._trust.extended(plan.lists)
        except InputError as error:
            refusal = f"refused a list of signers: {error}"
        wanted, is_behind = plan.release, len(self._trust.chain) < plan.known_lists
        if wanted and wanted == installer.state.current:
            pass  # Its signer may have been removed since.
        elif wanted and (fault := self._trust.fault_of(wanted)):
            wanted, refusal = None, refusal or f"refused a release: {fault}" * (not is_behind)
        elif wanted and (is_behind or wanted.number <= self.installer.floor):
            wanted = None
        if refusal and refusal != self._refusal:
            log.warning("%s", refusal)
        if wanted != installer.wanted:
            self._fetch_problem, self._fetch_at = "", 0.0
            if not wanted or wanted.digest != self.patch[0]:  # It is about to be pruned.
                self.patch = "", ""
        installer.wanted, installer.may_activate = wanted, plan.may_activate
        installer.recheck, self._plan, self._refusal = plan.recheck, plan, refusal
        failures = tuple(each for each in installer.state.failures if each.id != plan.pardoned)
        installer.update(lists=self._trust.chain, failures=failures)
        newest = installer.state.newest
        if wanted and (not newest or wanted.number >= newest.number):
            earlier = installer.state.receipt if wanted == newest else None
            installer.update(newest=wanted, receipt=plan.receipt or earlier)

    def _tidy(self) -> None:
        """Once the release in use has passed every stage or been replaced, it is final."""
        installer, state = self.installer, self.installer.state
        has_passed = state.receipt and state.current == state.newest
        if state.phase == Phase.SETTLED and (has_passed or (state.current and self._lacks())):
            installer.update(previous=None, is_final=True)

    def _lacks(self) -> SignedRelease | None:
        installer, wanted = self.installer, self.installer.wanted
        is_needed = wanted and wanted.number > installer.floor and not installer.failure_of(wanted)
        return wanted if wanted and is_needed and wanted.digest not in installer.whole else None

    def _base(self) -> SignedRelease | None:
        """What a patch could make the release that it lacks from."""
        current, lacking = self.installer.state.current, self._lacks()
        is_possible = self.can_patch and lacking and lacking.digest != self._unpatchable
        return current if is_possible and current in self._held() else None

    def _may_begin(self, now: float) -> bool:
        return self.installer.has_room and not self.job and now >= self._fetch_at

    def _due_patching(self, now: float) -> Patching | None:
        (digest, patch_id), lacking, base = self.patch, self._lacks(), self._base()
        if not (lacking and base and lacking.digest == digest):
            return None
        job = Patching(lacking, base, patch_id)
        is_begun = job == self.patching and now >= self._fetch_at
        return job if is_begun or self._may_begin(now) else None

    def _due_transfer(self, now: float) -> tuple[Transfer, SignedRelease] | None:
        transfer, lacking = self._plan and self._plan.transfer, self._lacks()
        if not transfer or transfer.key == self._ended_key:
            return None
        if transfer.role == "fetch":
            is_begun = bool(self.transfer and self.transfer[0] == transfer)
            is_due = (is_begun or self._may_begin(now)) and self._can_use(transfer.patch)
            choices = [lacking] * is_due
        elif transfer.patch:
            choices = [self.installer.wanted] * (self.patch[1] == transfer.patch.id)
        else:
            choices = self._held()
        return next(((transfer, r) for r in choices if r and r.digest == transfer.release), None)

    def _can_use(self, patch: Patch | None) -> bool:
        """A hub must not be able to fill the disk with one."""
        lacking = self._lacks()
        is_small = bool(lacking and patch and patch.size <= lacking.release.size)
        return not patch or (is_small and bool(self._base()) and not self.patch[1])

    def _held(self) -> list[SignedRelease]:
        installer, fit = self.installer, self.installer.whole - self._unfit
        known = installer.state.current, installer.wanted, installer.state.previous
        return [each for each in dict.fromkeys(known) if each and each.digest in fit]

    def _facts(self, now: float) -> Facts:
        installer, wanted, linked = self.installer, self.installer.wanted, self.installer.linked
        failure = installer.failure_of(wanted) or next(iter(installer.state.failures), None)
        problem = self._refusal or installer.problem or self._fetch_problem
        return Facts(
            name=self._name,
            site=self._site,
            state=self._state(now),
            number=linked.number if linked else 0,
            current=linked.digest if linked else "",
            subject=wanted.digest if wanted else "",
            held=tuple(release.digest for release in self._held()),
            can_patch=bool(self._base()),
            patch=self.patch[1] if wanted and wanted.digest == self.patch[0] else "",
            is_transferring=self.is_transferring,
            lists=len(self._trust.chain),
            checked=installer.checked,
            failure=failure if failure and failure.number > self.installer.floor else None,
            problem=problem[:MAX_DETAIL_CHARACTERS],
            evidence=self._evidence(),
        )

    def _state(self, now: float) -> DeviceState:
        installer, wanted = self.installer, self.installer.wanted
        if state := _PHASE_STATES.get(installer.state.phase):
            return state
        is_newer = wanted and wanted.number > installer.floor
        has_failed = any(failure.number > installer.floor for failure in installer.state.failures)
        if has_failed and (not is_newer or installer.failure_of(wanted)):
            return "failed"
        if self._refusal or installer.problem or (self._lacks() and now < self._fetch_at):
            return "blocked"
        if is_newer:
            return "fetching" if self._lacks() else "ready"
        return "running" if installer.linked else "empty"

    def _evidence(self) -> Evidence | None:
        if not (plan := self._plan):
            return None
        state, chain = self.installer.state, self._trust.chain
        lists = chain[plan.known_lists :][:LISTS_PER_MESSAGE]
        is_newer = state.newest and state.newest.number > plan.known_number
        if not lists and not is_newer:
            return None
        return Evidence(lists, *((state.newest, state.receipt) if is_newer else (None, None)))
