"""A running exchange, as its user is shown it."""

from dataclasses import dataclass

from ..protocol.wire.records import Stage
from .logic import Coordinator
from .membership.member import Member
from .merging.logic import Merger
from .states import OVER, State
from .status import PeerState

_STAGES: dict[Stage, PeerState] = {
    Stage.SCANNING: "scanning",
    Stage.FINISHING: "finishing",
    Stage.COMPLETE: "complete",
}


@dataclass(frozen=True, kw_only=True)
class MemberProgress:
    name: str
    state: str
    """`scanning`, `waiting`, `exchanging`, `behind`, `finishing`, `complete` or `absent`."""
    rank: int
    sent_packets: int


@dataclass(frozen=True, kw_only=True)
class ExchangeProgress:
    blocks: int
    members: tuple[MemberProgress, ...]
    note: str
    """What the exchange is waiting for, if anything."""
    size: int = 0


def progress_of(logic: Coordinator | Merger, problem: str | None) -> ExchangeProgress:
    """The logic may be running on another thread meanwhile."""
    if isinstance(logic, Merger):
        joined = (
            MemberProgress(name=n, state="scanning", rank=0, sent_packets=0) for n in logic.names
        )
        return ExchangeProgress(blocks=0, members=tuple(joined), note=problem or logic.note)
    members = tuple(
        MemberProgress(
            name=member.name,
            state=state_of(member, logic.state),
            rank=member.status.rank if member.status else 0,
            sent_packets=member.workload.spent,
        )
        for member in logic.roster.members.copy().values()
    )
    manifest, note = logic.index.manifest, problem or logic.note
    return ExchangeProgress(blocks=manifest.blocks, members=members, note=note, size=manifest.size)


def state_of(member: Member, state: State) -> PeerState:
    has_left = state in OVER and member.status and member.status.leaving
    if not (member.is_complete or member.is_present or has_left):
        return "absent"
    if member.flags.is_deferred and not member.is_complete:
        return "behind"
    if member.stage == Stage.TRADING:
        return "waiting" if state == State.GATHERING or state in OVER else "exchanging"
    return _STAGES[member.stage]
