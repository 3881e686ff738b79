"""A hub's logic, free of I/O: hands each message to the part that it concerns, and makes plans.

Give it messages (`receive`), and `tick` after anything has happened and whenever it asks. If
`take_changes` is true, save its `state` *before* publishing its `outbox`: then nobody is ever told
what a restart would forget. Keep its `jobs` running, and say when each ends.
"""

import math
from random import Random

from ...protocol.base.timing import Clock
from ...protocol.wire import topics
from ..releases.sshsig import Key
from ..releases.trust import Trust
from ..wire.messages import (
    IDLE_HEARTBEAT_SECONDS,
    LISTS_PER_MESSAGE,
    LONGEST_ANSWER_SECONDS,
    Message,
    Outgoing,
    Patch,
    Plan,
    Query,
    Reply,
    Report,
    Request,
    Transfer,
)
from ..wire.status import FleetStatus
from . import overview
from .distribution import Distribution, Exchange, Intake, Outcome
from .history import History
from .orders import Orders
from .patches import Patches, Patching
from .roster import Member, Roster
from .staging import Staging
from .state import Rollout, State, Step

_BUSY_HEARTBEAT_SECONDS = 2
_BUSY_TICK_SECONDS, _IDLE_TICK_SECONDS = 0.25, 1.0
_FRESH_SECONDS = 1.0

Job = Exchange | Intake | Patching


class Hub:
    def __init__(
        self, state: State, trust: Trust, key: Key, rng: Random, *, multicast: bool = False
    ) -> None:
        """`trust` is the invite's."""
        self.state, self.clock = state, Clock()
        self.outbox: list[Outgoing] = []
        self.problem = ""
        """For the owner to set: why the state cannot be saved."""
        self._history, self._roster = History(state, trust), Roster(state, self.outbox, rng)
        self._staging = Staging(state, self._roster, key, rng)
        self._patches = Patches(state)
        self._distribution = Distribution(self._roster, self._patches, rng, multicast=multicast)
        self._orders = Orders(state, self._history, self._roster, self._staging, rng)
        self._requests: list[Request] = []
        self._called_at = self._polled_at = -math.inf
        self._wall_time = 0.0

    @property
    def jobs(self) -> list[Job]:
        return [*self._distribution.exchanges, *self._intakes, *filter(None, [self._patches.job])]

    @property
    def _intakes(self) -> list[Intake]:
        return [*self._distribution.recoveries, *filter(None, [self._orders.intake])]

    @property
    def stored_numbers(self) -> set[int]:
        """The rest may be pruned, once the state has been saved."""
        held = [rollout.signed for rollout in self.state.rollouts if rollout.is_held]
        moving = [
            each for intake in self._intakes for each in (intake.signed, intake.source) if each
        ]
        return {signed.number for signed in held + moving}

    def connected(self, reading: float, *, is_new: bool = False) -> None:
        self._roster.expect_returns(self.clock.advance(reading), is_new=is_new)

    def receive(self, message: Message, key: bytes, reading: float) -> None:
        if isinstance(message, Report):
            self._roster.hear(message, key, self.clock.advance(reading))
        elif isinstance(message, Request):
            self._requests.append(message)

    def tick(self, reading: float, wall_time: float) -> float:
        """Do what is due, and return the seconds until more will be."""
        now, roster = self.clock.advance(reading), self._roster
        self._wall_time = wall_time
        roster.tick(now)
        while roster.evidence:
            self._history.learn(roster.evidence.pop())
        requests, self._requests = self._requests, []
        replies = [
            Reply(each.run, each.serial, self._orders.submit(each.submission, self.problem))
            for each in requests
            if each.submission
        ]
        latest = self.state.latest
        if latest and latest.is_running and self._history.trust.fault_of(latest.signed):
            self._staging.halt("the key that signed it has been removed")
        self._staging.advance(now, reading)
        targets = {member: self._target_of(member) for member in roster.online()}
        lacking = [each for each in self._history.wanted() if not each.is_held]
        self._distribution.advance({m: r for m, r in targets.items() if r}, lacking, now)
        transfers = self._distribution.transfers()
        for member, target in targets.items():
            if member.is_owed_answer:
                member.record.heard_at = wall_time
            roster.tell(member, self._plan(member, target, transfers.get(member)), now)
        replies += [self._answer(each, each.query, now) for each in requests if each.query]
        self.outbox += [(topics.inbox(reply.run), reply) for reply in replies]
        is_busy = any(member.facts.state == "fetching" for member in targets)
        return _BUSY_TICK_SECONDS if is_busy else _IDLE_TICK_SECONDS

    def take_changes(self) -> bool:
        parts = self._history, self._roster, self._staging
        has_changed = any(part.has_changed for part in parts)
        for part in parts:
            part.has_changed = False
        return has_changed

    def finish_exchange(
        self, exchange: Exchange, outcome: Outcome | None, *, is_held: bool
    ) -> None:
        """`is_held` says that the hub still has what the exchange was of."""
        if not exchange.patch:
            exchange.rollout.is_held &= is_held
        elif not is_held:
            exchange.rollout.patches.pop(exchange.group.base, None)
        self._distribution.finish_exchange(exchange, outcome, self.clock.now)
        self._history.has_changed = True

    def finish_patching(self, job: Patching, patch: Patch | None, lost: list[Rollout]) -> None:
        """`lost` are those of its two releases that proved to be damaged."""
        for rollout in lost:
            rollout.is_held = False
        if not lost:
            self._patches.finish(job, patch)
        self._history.has_changed = True

    def finish_intake(self, intake: Intake, error: str) -> None:
        if intake is self._orders.intake:
            self._orders.finish_intake(error)
        else:
            self._distribution.finish_recovery(intake, error, self.clock.now)
            self._history.has_changed = True

    def status(self, *, has_devices: bool = True) -> FleetStatus:
        status = overview.summary(self.state, self._roster, self._history.trust, self._staging.note)
        status.note, status.problem = self.problem or status.note, self.problem
        if has_devices:
            status.sites = dict(self.state.latest.sites) if self.state.latest else {}
            status.devices = overview.devices(self._roster, self.clock.now, self._wall_time)
        return status

    def _target_of(self, member: Member) -> Rollout | None:
        """While a rollout runs, a device that has nothing does not wait for its stage."""
        latest, good, facts = self.state.latest, self.state.latest_good, member.facts
        if not latest or not latest.is_running:
            return good
        has_nothing = not facts.number and not facts.failure and facts.state != "blocked"
        is_early = latest.stage + 1 < len(latest.signed.release.stages)
        is_waiting = has_nothing and is_early and member.id not in latest.admitted
        return good if good and good.is_held and is_waiting else latest

    def _plan(self, member: Member, target: Rollout | None, transfer: Transfer | None) -> Plan:
        state, facts, latest = self.state, member.facts, self.state.latest
        is_watched = bool(target and member.id in target.watched)
        is_busy = is_watched or transfer or facts.state in ("fetching", "activating", "checking")
        busy_seconds = _BUSY_HEARTBEAT_SECONDS * self._roster.stretch
        is_rolling = bool(latest and latest.is_running)
        return Plan(
            name=member.name,
            heartbeat_seconds=busy_seconds
            if is_busy and is_rolling
            else max(IDLE_HEARTBEAT_SECONDS, busy_seconds),
            known_number=state.number,
            known_lists=len(state.lists),
            lists=state.lists[facts.lists :][:LISTS_PER_MESSAGE],
            release=target and target.signed,
            receipt=target.receipt if target and target.step == Step.DONE else None,
            may_activate=bool(
                target and (target.step == Step.DONE or member.id in target.admitted)
            ),
            recheck=target.recheck if target and is_watched else b"",
            pardoned=member.record.pardoned,
            transfer=transfer,
            answer_seconds=min(self._roster.stretch, LONGEST_ANSWER_SECONDS),
        )

    def _answer(self, request: Request, query: Query, now: float) -> Reply:
        """A restored hub first hears what its devices know."""
        reply, roster = Reply(request.run, request.serial), self._roster
        is_settled = not roster.is_returning(now)
        if query.about == "catalog" and is_settled:
            reply.result = self._orders.catalog()
        elif query.about == "progress" and is_settled:
            reply.status = self.status(has_devices=False)
        elif query.about == "status" and self._has_called_the_roll(now):
            reply.status = self.status()
        return reply

    def _has_called_the_roll(self, now: float) -> bool:
        """An idle device is heard too rarely for its last heartbeat to show that it is online."""
        roster = self._roster
        if now > self._polled_at + _FRESH_SECONDS * roster.stretch:
            roster.call_everyone(now)
            self._called_at = self._polled_at = now
        if is_waiting := any(member.heard_at <= self._called_at for member in roster.online()):
            self._polled_at = now
        return not is_waiting
