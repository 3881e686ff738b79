"""What publishers ask of the hub. Each order is signed for one challenge, and is good once."""

import logging
from random import Random

from ...protocol.errors import InputError
from ..releases.keys import fingerprint
from ..releases.statements import Order, Release, SignedRelease, SignerList
from ..wire.messages import Catalog, Listed, Outcome, Submission
from .distribution import Intake
from .history import History
from .overview import rollout_state
from .roster import Roster
from .staging import Staging
from .state import Rollout, State, Step

log = logging.getLogger(__name__)

_REMEMBERED_OUTCOMES = 16
_ACCEPTED, _STALE = Outcome("accepted"), Outcome("stale")


class Orders:
    def __init__(
        self, state: State, history: History, roster: Roster, staging: Staging, rng: Random
    ) -> None:
        self.intake: Intake | None = None
        """The release that a publisher is sending. There is one at a time."""
        self._state, self._history, self._roster, self._staging = state, history, roster, staging
        self._rng, self._challenge = rng, rng.randbytes(16).hex()
        self._outcomes: dict[str, Outcome] = {}
        self._intake_order = ""

    def catalog(self) -> Catalog:
        state = self._state
        return Catalog(
            challenge=self._challenge,
            known_number=state.number,
            lists=list(state.lists),
            releases=[
                Listed(each.signed, rollout_state(each, state), each.is_held)
                for each in state.rollouts
            ],
            is_receiving=bool(self.intake),
        )

    def submit(self, submission: Submission, refusal: str) -> Outcome:
        """A repeated one gets the outcome that it has now. A `refusal` keeps out new ones."""
        if outcome := self._outcomes.get(digest := submission.order.digest):
            return outcome
        if refusal:
            return Outcome("failed", f"{refusal}; nothing was changed")
        try:
            order = self._history.trust.open(submission.order, Order)
            if order.challenge != self._challenge:
                return _STALE
            outcome = self._carry_out(order, submission)
        except InputError as error:
            return Outcome("invalid", str(error))
        if outcome != _STALE:
            self._challenge, self._outcomes[digest] = self._rng.randbytes(16).hex(), outcome
            for old in list(self._outcomes)[:-_REMEMBERED_OUTCOMES]:
                del self._outcomes[old]
        return outcome

    def finish_intake(self, error: str) -> None:
        assert self.intake
        signed, self.intake = self.intake.signed, None
        if error := error or self._history.trust.fault_of(signed):
            log.warning("did not get release %d: %s", signed.number, error)
            outcome = Outcome("failed", error)
        elif signed.number <= self._state.number:
            outcome = _STALE
        else:
            log.info("release %d is here", signed.number)
            self._history.add(Rollout(signed=signed))
            outcome = _ACCEPTED
        self._outcomes[self._intake_order] = outcome

    def _carry_out(self, order: Order, submission: Submission) -> Outcome:
        latest, statement = self._state.latest, submission.statement
        if order.action == "forget":
            return self._forget(order.subject)
        if order.action in ("publish", "trust"):
            if not statement or statement.digest != order.subject:
                raise InputError("the order came without its statement")
            if order.action == "publish":
                return self._publish(SignedRelease(statement.text, statement.signature), submission)
            if statement.read(SignerList).number != len(self._state.lists) + 1:
                return _STALE
            self._history.extend_trust((statement,))
        elif not latest:
            raise InputError("nothing has been published yet")
        elif order.action == "halt":
            self._staging.halt(f"the key {fingerprint(submission.order.signer)} halted it")
        elif latest.step == Step.HALTED and self._history.trust.fault_of(latest.signed):
            raise InputError("the key that signed this release was removed; publish it again")
        else:
            self._staging.resume()
        return _ACCEPTED

    def _publish(self, signed: SignedRelease, submission: Submission) -> Outcome:
        self._history.trust.check_signer(signed.signer)
        release = self._history.trust.open(signed, Release)
        if self.intake or release.number != self._state.number + 1:
            return _STALE
        held = (each.signed for each in self._state.rollouts if each.is_held)
        source = next((s for s in held if s.release.content_id == release.content_id), None)
        if submission.upload:
            self.intake = Intake(submission.upload, signed)
        elif source:
            self.intake = Intake(b"", signed, source)
        else:
            raise InputError("the hub no longer has that release's content; publish it again")
        self._intake_order = submission.order.digest
        return Outcome("uploading" if submission.upload else "copying")

    def _forget(self, name: str) -> Outcome:
        if not (member := self._roster.forget(name)):
            raise InputError(f"the hub knows no device named {name!r}")
        if latest := self._state.latest:
            latest.admitted.discard(member.id)
            latest.watched.discard(member.id)
        log.info("%s is forgotten", name)
        return _ACCEPTED
