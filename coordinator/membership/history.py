"""A peer's course through the exchange, over all its runs, for the report."""

from collections import defaultdict
from dataclasses import dataclass, field

from ...protocol.wire.messages import Status
from ...protocol.wire.records import Stage, Usage
from .unheard import Unheard

_MAX_SAMPLES = 256


@dataclass
class History:
    runs: dict[bytes, Usage] = field(default_factory=dict)
    unheard: defaultdict[bytes, Unheard] = field(default_factory=lambda: defaultdict(Unheard))
    """Of the datagrams that each run sent."""
    best_rank: int = 0
    completed_at: float | None = None
    timeline: list[tuple[float, int]] = field(default_factory=list)

    @property
    def gained_rank(self) -> int:
        return self.best_rank - self.timeline[0][1] if self.timeline else 0

    def rank_gained_since(self, moment: float) -> int:
        """What a peer has found on its disk is no gain."""
        if not (timeline := self.timeline[:]):
            return 0
        before = next((rank for at, rank in reversed(timeline) if at <= moment), timeline[0][1])
        return max(timeline[-1][1] - before, 0)

    def restart(self) -> None:
        self.completed_at = None

    def record(self, status: Status, now: float) -> bool:
        """Returns whether the peer has reached a rank that it had not had before."""
        self.runs[status.run] = status.usage or self.runs.get(status.run) or Usage()
        if status.stage != Stage.COMPLETE:
            self.completed_at = None
        elif self.completed_at is None:
            self.completed_at = now
        if status.stage != Stage.SCANNING:
            self._sample(status.rank, now)
        before, self.best_rank = self.best_rank, max(self.best_rank, status.rank)
        return self.best_rank > before

    def _sample(self, rank: int, now: float) -> None:
        if not self.timeline or self.timeline[-1][1] != rank:
            self.timeline.append((now, rank))
        if len(self.timeline) > _MAX_SAMPLES:
            first, *rest = self.timeline
            step = (now - first[0]) / (_MAX_SAMPLES // 2) or 1.0
            latest = {int((time - first[0]) / step): (time, rank) for time, rank in rest}
            self.timeline = [first, *latest.values()]
