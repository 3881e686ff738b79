"""The coordinator's logic, free of I/O: gathers the peers, runs passes, and closes the exchange.

Give it messages (`receive`) and the time (`tick`, after any message and whenever it asks), and
publish its `outbox`. It stores nothing: after a restart, the peers tell it all that it needs.
"""

import logging
import math
from enum import Enum, auto

import numpy as np

from ..protocol import topics
from ..protocol.errors import MessageError
from ..protocol.manifest import BlockIndex, Manifest
from ..protocol.messages import (
    Beacon,
    Close,
    Detail,
    Fetch,
    Grant,
    Hello,
    Message,
    Outgoing,
    Piece,
    Stage,
    Status,
    Usage,
    Welcome,
)
from ..protocol.timing import HEARTBEAT_SECONDS, SILENCE_SECONDS, Clock
from . import notes
from .blockage import Blockage
from .dispatcher import Dispatcher
from .member import Member
from .options import CoordinatorOptions
from .planned import PlannedSchedule
from .publisher import ManifestPublisher
from .roster import Roster
from .rounds import RoundsSchedule
from .schedule import Schedule
from .tariff import objective_of
from .window import Window

log = logging.getLogger(__name__)

_TICK_SECONDS = 0.25
_NUDGE_SECONDS = 0.25
_SETTLE_SECONDS = 2.0


class Phase(Enum):
    GATHERING = auto()
    TRADING = auto()
    SURVEYING = auto()  # Collecting what the peers began with, where the report still needs it.
    CLOSING = auto()
    CLOSED = auto()


class Coordinator:
    def __init__(
        self,
        manifest: Manifest,
        peers: int,
        options: CoordinatorOptions,
        usage: Usage,
        rng: np.random.Generator,
    ) -> None:
        self.options, self.usage, self.expected_peers = options, usage, peers
        self.index = BlockIndex(manifest)
        self.outbox: list[Outgoing] = []
        self.clock = Clock()
        self.phase = Phase.GATHERING
        self.began_at = {Phase.GATHERING: 0.0}
        self.first_grant_at: float | None = None
        self.note = ""
        """What the exchange is waiting for, if anything."""
        self.reason = ""
        """Why it closed with a peer incomplete."""
        policy = PlannedSchedule if options.schedule == "planned" else RoundsSchedule
        schedule = policy(self.index, options, rng)
        self._rng = rng
        self._epoch = rng.bytes(8)
        self._publisher = ManifestPublisher(manifest)
        offer, detail = self._publisher.offer, schedule.detail
        welcome = Welcome(self._epoch, 0, 0, offer, detail, options.generation_size, 0)
        self.roster = Roster(self.index, welcome, self.outbox)
        self.window = Window(manifest.block_size, options.max_message)
        self._dispatcher = Dispatcher(self.roster, schedule, self.window, rng)
        self._blockage = Blockage(self.window, options.patience)
        self._blocked = ""
        self._serial = 0
        self._beacon_at = self._nudged_at = self._checked_at = -math.inf
        self._idle_since: float | None = None
        self._tried: object = None
        """The state of the members at the start of the latest pass."""
        self._confirmed_at = -math.inf

    def receive(self, message: Message, reading: float) -> None:
        self.clock.advance(reading)
        try:
            self._dispatch(message, self.clock.now)
        except MessageError as error:
            log.debug("dropped a %s: %s", type(message).__name__, error)
            self.usage.traffic.malformed += 1

    def tick(self, reading: float) -> float:
        """Do what is due, and return the seconds until more will be."""
        self.clock.advance(reading)
        now = self.clock.now
        deadline = min(self.roster.tick(now), now + _TICK_SECONDS)
        while self.roster.departed:
            self._dispatcher.drop(self.roster.departed.pop(), now)
        self.outbox += self._publisher.due(now, all_here=len(self.roster) >= self.expected_peers)
        grants: list[Grant] = []
        if self.phase == Phase.GATHERING:
            self._gather(now)
        if self.phase == Phase.TRADING:
            grants = self._trade(now)
        if self.phase == Phase.SURVEYING:
            self._survey(now)
        if self.phase == Phase.CLOSING:
            self._close(now)
        elif self.phase != Phase.CLOSED:
            self._announce(grants, now)
        return 0.0 if self.phase == Phase.TRADING and self._dispatcher.can_plan else deadline - now

    def stop(self) -> None:
        """Close if all are complete. Otherwise just end: the peers will wait for a restart."""
        if self.phase == Phase.TRADING and self.is_complete:
            self._end("", self.clock.now)
        elif self.phase in (Phase.GATHERING, Phase.TRADING):
            self.reason = "the coordinator was stopped"
            self._enter(Phase.CLOSED)

    @property
    def schedule(self) -> Schedule:
        return self._dispatcher.schedule

    @property
    def is_complete(self) -> bool:
        return bool(self.roster) and all(member.is_complete for member in self.roster)

    def _dispatch(self, message: Message, now: float) -> None:
        match message:
            case Hello() if self.phase not in (Phase.GATHERING, Phase.TRADING):
                pass
            case Hello() if message.epoch != self._epoch:
                self.outbox.append((topics.inbox(message.run), self._beacon([])))
            case Hello():
                if self.roster.greet(message, now):
                    self._publisher.newcomer()
            case Fetch():
                self._publisher.request(message, now)
            case Piece():
                for member in self.roster.take(message, now):
                    assert member.status
                    self._dispatcher.hear(member, member.status, now)
            case Status() if message.epoch == self._epoch:
                if member := self.roster.hear(message, now):
                    self._dispatcher.hear(member, message, now)
                    self._repeat_grants(member, message.missing_grants)

    def _repeat_grants(self, member: Member, numbers: list[int]) -> None:
        if grants := [self.window.waves[n].grant for n in numbers if n in self.window.waves]:
            self.outbox.append((topics.inbox(member.hello.run), self._beacon(grants)))

    def _gather(self, now: float) -> None:
        wait = math.inf if self.options.wait is None else self.options.wait
        if any(member.hello.resumed for member in self.roster):
            wait = min(wait, self.options.patience)
        present = [member for member in self.roster if member.present]
        receiving = sum(member.is_receiving for member in present)
        if receiving >= self.expected_peers or (now >= wait and receiving == len(present)):
            self.roster.progress_at = now
            self._enter(Phase.TRADING)
        self.note = notes.gathering(present, self.expected_peers)

    def _trade(self, now: float) -> list[Grant]:
        dispatcher = self._dispatcher
        if now - self._checked_at >= _TICK_SECONDS:
            self._checked_at = now
            # Stated costs are the user's wish; speed is no reason to overrule them.
            is_fair = objective_of(self.roster, self.options.objective) == "fair"
            dispatcher.sideline_laggards(now, senders_too=is_fair)
            parties = self._blockage.check(now)
            self._blocked = notes.blocked(*parties) if parties else ""
            if self._blocked and not self.options.keep_open:
                self._end(self._blocked, now)
                return []
        grants = dispatcher.advance(now)
        if grants and self.first_grant_at is None:
            self.first_grant_at = now
        if dispatcher.is_idle:
            self._between_passes(now)
        else:
            self._idle_since = None
            is_stuck = now - dispatcher.moved_at > SILENCE_SECONDS / 2
            self.note = self._blocked or (notes.trading(self.window) if is_stuck else "")
        return grants

    def _between_passes(self, now: float) -> None:
        """Bring every member up to date; then begin a pass if anything has changed, or close."""
        if self._idle_since is None:
            self._idle_since = now
        if isinstance(self.schedule, RoundsSchedule) and self.schedule.is_polluted:
            log.warning("a wrong packet was sent; going on with --schedule planned to trace it")
            self._dispatcher.schedule = PlannedSchedule(self.index, self.options, self._rng)
            self.roster.ask_all_for(Detail.HOLDING, now)
        present = [member for member in self.roster if member.present]
        for member in present:
            self._dispatcher.has_changed |= member.benched
            member.benched = False
            if member.stale and not member.is_whole:
                self.roster.ask_again(member, now)
        if self.is_complete:
            self.note = "all are complete; open for more peers"
            if not self.options.keep_open:
                self._end("", now)
            return
        self.note = ""
        unsettled = [member for member in present if not member.is_receiving]
        is_brief = any(member.stage != Stage.SCANNING for member in unsettled)
        if is_brief and now - self._idle_since < _SETTLE_SECONDS:
            return
        state = [
            (m, m.welcome, m.revision, m.is_receiving, m.best_rank) for m in self.roster.ready()
        ]
        has_time = now - self.roster.progress_at < self.options.patience or self.options.keep_open
        is_retry = self._dispatcher.gave_up and has_time
        if state != self._tried or (is_retry and now - self._idle_since > HEARTBEAT_SECONDS):
            self._tried = state
            self._dispatcher.begin_pass()
        elif busy := unsettled + [m for m in present if m.stage == Stage.FINISHING]:
            self.note = notes.busy(busy)
        elif is_retry:
            self.note = notes.FAILING
        else:
            self._stall(present, now)

    def _stall(self, present: list[Member], now: float) -> None:
        """Nothing more can be done with the members that are here."""
        needy = [member for member in present if not member.is_complete]
        if needy and not self._dispatcher.refusal and self._confirmed_at < self.roster.progress_at:
            self._confirmed_at = now  # Give up only on what each has just said itself.
            for member in needy:
                self.roster.ask_again(member, now)
            return
        absent = [m for m in self.roster if not m.present and (needy or not m.is_complete)]
        never_came = max(self.expected_peers - len(self.roster), 0) if needy or not absent else 0
        obstacle = ""
        if needy:
            failing = notes.FAILING if self._dispatcher.gave_up else None
            obstacle = self._dispatcher.refusal or failing or self.schedule.obstacle(present)
            obstacle = obstacle or "the capacities are used up"
        since = max([self.roster.progress_at, *(member.heard_at for member in absent)])
        if self.options.keep_open:
            self.note = notes.stalled(obstacle, absent, never_came, None)
        elif (absent or never_came) and now - since < self.options.patience:
            self.note = notes.stalled(obstacle, absent, never_came, self.options.patience)
        else:
            self._end(notes.given_up(obstacle, absent, never_came), now)

    def _end(self, reason: str, now: float) -> None:
        self.reason, self.note = reason, ""
        for member in self.roster:
            if member.present and member.origin is None:
                self.roster.ask_again(member, now, Detail.ORIGIN)
        self._enter(Phase.SURVEYING)

    def _survey(self, now: float) -> None:
        is_due = now - self.began_at[Phase.SURVEYING] > 2 * SILENCE_SECONDS
        if is_due or all(member.origin or not member.present for member in self.roster):
            self._beacon_at = -math.inf
            self._enter(Phase.CLOSING)

    def _close(self, now: float) -> None:
        if now - self._beacon_at >= _TICK_SECONDS:
            self._beacon_at = now
            self.outbox.append((topics.EVERYONE, Close(self._epoch, self.reason[:1000])))
        is_due = now - self.began_at[Phase.CLOSING] > SILENCE_SECONDS
        if is_due or not any(member.present for member in self.roster):
            self._enter(Phase.CLOSED)

    def _enter(self, phase: Phase) -> None:
        self.phase, self.began_at[phase] = phase, self.clock.now

    def _announce(self, grants: list[Grant], now: float) -> None:
        """When the waves stand still, a nudge has everyone repeat what may have been lost."""
        dispatcher = self._dispatcher
        pause = _NUDGE_SECONDS * max(1, len(self.roster) / 16)
        waited = self._nudged_at - dispatcher.moved_at
        due = max(dispatcher.moved_at, self._nudged_at) + max(pause, min(waited / 2, 8 * pause))
        nudge = bool(self.window.waves) and now >= due
        if grants or nudge or dispatcher.has_changed or now - self._beacon_at >= HEARTBEAT_SECONDS:
            self.outbox.append((topics.EVERYONE, self._beacon(grants, nudge=nudge)))
            self._beacon_at, dispatcher.has_changed = now, False
            self._nudged_at = now if nudge else self._nudged_at

    def _beacon(self, grants: list[Grant], *, nudge: bool = False) -> Beacon:
        self._serial += 1
        return Beacon(
            self._epoch,
            self._serial,
            self.window.horizon,
            {n: sorted(m.slot for m in wave.excused) for n, wave in self.window.waves.items()},
            grants,
            nudge,
            [member.slot for member in self.roster if member.benched],
            self.window.max_message_bytes,
            self.note[:1000],
        )
