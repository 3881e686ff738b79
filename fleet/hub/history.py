"""The hub's releases and signers: adding to them, learning them back from devices, and pruning."""

import logging

from ...protocol.errors import InputError
from ..releases.statements import Release, Signed, SignedRelease
from ..releases.trust import Trust
from ..wire.messages import Evidence
from .state import Rollout, State, Step

log = logging.getLogger(__name__)

_REMEMBERED = 10
_HELD = 3
"""Of those that were not halted, so that there is something to roll back to."""
_UNKNOWN_FATE = "the hub was restored from a backup, and does not know how far this release had got"


class History:
    def __init__(self, state: State, trust: Trust) -> None:
        self.trust = trust.extended(state.lists)
        self.has_changed = False
        self._state = state

    def wanted(self) -> list[Rollout]:
        """Those whose content the hub should have."""
        state = self._state
        sound = [each for each in state.rollouts if each.step != Step.HALTED][-_HELD:]
        needed = [*sound, state.latest, state.latest_good]
        return [each for each in state.rollouts if any(each is other for other in needed)]

    def add(self, rollout: Rollout) -> None:
        state, release = self._state, rollout.signed.release
        if before := state.latest:
            before.admitted, before.watched = set(), set()
            if release.restores and before.step != Step.HALTED:
                before.enter(Step.HALTED)
                before.reason = f"it was rolled back by release {release.number}"
        state.rollouts.append(rollout)
        state.number, self.has_changed = max(state.number, release.number), True
        wanted = {each.signed.number for each in self.wanted()}
        running = {record.facts.current for record in state.devices.values()}
        for each in state.rollouts:
            if each.signed.number not in wanted:
                each.is_held &= each.signed.digest in running  # As a base for patches.
                each.sites = {}
        older = [each for each in state.rollouts[:-_REMEMBERED] if each.signed.number in wanted]
        state.rollouts[:-_REMEMBERED] = older

    def extend_trust(self, lists: tuple[Signed, ...]) -> None:
        if (trust := self.trust.extended(lists)) != self.trust:
            log.info("the signers have changed; there are now %d", len(trust.keys))
            self.trust, self._state.lists, self.has_changed = trust, trust.chain, True

    def learn(self, evidence: Evidence) -> None:
        """Only signatures count, so a device can tell the hub nothing that is not so."""
        try:
            self.extend_trust(evidence.lists)
            if evidence.release:
                self._learn_release(evidence.release, evidence.receipt)
        except InputError as error:
            log.debug("dropped a device's evidence: %s", error)

    def _learn_release(self, signed: SignedRelease, receipt: Signed | None) -> None:
        """One that the hub's latest did not lead to is older by the calendar, whatever its number.
        It is not rolled out again, but the next release will be numbered above it."""
        state, latest = self._state, self._state.latest
        is_done = self.trust.is_receipt(receipt, signed)
        release = signed.release if is_done else self.trust.open(signed, Release)
        if release.number <= state.number:
            return
        log.warning("a device knows of release %d, which this hub had forgotten", release.number)
        state.number, self.has_changed = release.number, True
        if not latest or latest.signed.digest in release.ancestors:
            rollout = Rollout(signed=signed, step=Step.DONE, receipt=receipt, is_held=False)
            if not is_done:
                rollout.step, rollout.reason, rollout.receipt = Step.HALTED, _UNKNOWN_FATE, None
            self.add(rollout)
