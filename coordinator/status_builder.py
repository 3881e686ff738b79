"""Drawing up an exchange's status. It costs nothing until it is asked for.

The logic may be running on another thread meanwhile, so its collections are copied first.
"""

import math
import threading

import numpy as np

from ..protocol.wire.holding import Holding
from ..protocol.wire.records import Advert
from .bounds import Bounds
from .logic import Coordinator
from .membership.member import Member
from .merging.logic import Merger
from .progress import state_of
from .report import Report
from .states import OVER, State
from .status import ExchangeState, ExchangeStatus, PeerStatus

STRETCHES = 96
_RATE_SECONDS = 3.0
_STATES: dict[State, ExchangeState] = {State.GATHERING: "gathering", State.SERVING: "serving"}


class StatusBuilder:
    def __init__(self) -> None:
        self.report: Report | None = None
        """For the owner to set at the end."""
        self._origins: dict[str, tuple[Advert | None, str]] = {}
        """By name, each with its digits."""
        self._bounds: Bounds | None = None
        self._bounded: list[Advert] = []
        self._bounding: threading.Thread | None = None

    def build(self, logic: Coordinator | Merger, problem: str | None) -> ExchangeStatus:
        if isinstance(logic, Merger):
            peers = {name: PeerStatus(state="scanning") for name in logic.names}
            state, note = "incomplete" if self.report else "gathering", logic.reason or logic.note
            return ExchangeStatus(state=state, note=problem or note, peers=peers)
        members, manifest = list(logic.roster.members.copy().values()), logic.index.manifest
        runs = [logic.usage, *(run for m in members for run in m.history.runs.copy().values())]
        status = ExchangeStatus(
            state=self._state_of(logic),
            note=logic.reason if logic.state in OVER else problem or logic.note,
            size=manifest.size,
            blocks=manifest.blocks,
            block_size=manifest.block_size,
            sent_packets=sum(member.workload.spent for member in members),
            published_bytes=sum(run.traffic.published for run in runs),
            delivered_bytes=sum(run.traffic.delivered for run in runs),
            multicast_bytes=sum(run.traffic.multicast for run in runs),
            expected_peers=logic.expected_peers,
            peers={member.name: self._peer(member, logic) for member in members},
        )
        if report := self.report:
            status.note, status.seconds = report.reason, report.exchange_seconds
            gain = sum(member.history.gained_rank for member in members)
            status.bytes_per_second = int(gain * manifest.block_size / (status.seconds or math.inf))
            bounds = Bounds(report.bound_packets, report.uncoded_packets, report.unicast_packets)
        else:
            now, began_at = logic.clock.now, logic.first_grant_at
            window = _RATE_SECONDS * logic.roster.heartbeat_seconds**0.5
            if began_at is not None and now > (since := max(now - window, began_at)):
                gain = sum(member.history.rank_gained_since(since) for member in members)
                ends = (member.history.completed_at or now for member in members)
                status.seconds = round(max([began_at, *ends]) - began_at, 1)
                status.bytes_per_second = int(gain * manifest.block_size / (now - since))
            bounds = self._bounds_for(members, logic)
        if bounds:
            status.bound_packets, status.uncoded_packets, status.unicast_packets = bounds
        return status

    def _state_of(self, logic: Coordinator) -> ExchangeState:
        if self.report:
            return "complete" if self.report.complete else "incomplete"
        return _STATES.get(logic.state, "running")

    def _peer(self, member: Member, logic: Coordinator) -> PeerStatus:
        blocks, inventory = logic.index.manifest.blocks, member.inventory
        drawn, began_with = self._origins.get(member.name, (None, ""))
        if (origin := inventory.origin) and origin is not drawn:
            began_with = _digits(Holding.from_advert(origin, blocks))
            self._origins[member.name] = origin, began_with
        if member.is_whole:
            held = "9" * min(blocks, STRETCHES)
        else:
            held = _digits(holding) if (holding := inventory.holding) else ""
        return PeerStatus(
            state=state_of(member, logic.state),
            rank=member.status.rank if member.status else 0,
            held=held,
            began_with=began_with,
            sending=bool(member.workload.owed) and member.is_present and logic.state not in OVER,
            sent_packets=member.workload.spent,
            capacity_packets=member.terms.capacity,
        )

    def _bounds_for(self, members: list[Member], logic: Coordinator) -> Bounds | None:
        """The latest. They are worked out aside, and again when another peer's origin is known."""
        origins = [origin for member in members if (origin := member.inventory.origin)]
        is_busy = self._bounding and self._bounding.is_alive()
        is_due = len(origins) == len(members) > 0 and logic.state != State.GATHERING
        if is_due and not is_busy and origins != self._bounded:
            self._bounded, blocks = origins, logic.index.manifest.blocks
            self._bounding = threading.Thread(
                target=self._work_out, args=[origins, blocks], name="swapmeet-bound", daemon=True
            )
            self._bounding.start()
        return self._bounds

    def _work_out(self, origins: list[Advert], blocks: int) -> None:
        self._bounds = Bounds.of([Holding.from_advert(origin, blocks) for origin in origins])


def _digits(holding: Holding) -> str:
    """One for each stretch: 0 if nothing of it is held, and 9 only if all is."""
    shares = holding.shares(STRETCHES)
    return (np.ceil(8 * shares) + (shares >= 1) + ord("0")).astype(np.uint8).tobytes().decode()
