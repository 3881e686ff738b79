"""What the coordinator knows of one peer, across that peer's restarts."""

from dataclasses import dataclass, field

from ..protocol.blobs import Download
from ..protocol.holding import Holding
from ..protocol.messages import Advert, Detail, Hello, Stage, Status, Usage

_MAX_SAMPLES = 256


@dataclass
class Pace:
    """How long a member has had packets to send, and how many it has sent in that time."""

    seconds: float = 0.0
    packets: int = 0
    idle_since: float = 0.0
    is_slow: bool = False


@dataclass(eq=False)
class Member:
    hello: Hello
    slot: int
    capacity: int | None
    """In packets."""
    detail: Detail
    heard_at: float
    present: bool = True
    status: Status | None = None
    runs: dict[bytes, Usage] = field(default_factory=dict)

    welcome: int = 1
    """The serial of the latest request for an advert."""
    welcomed_at: float = 0.0
    revision: int | None = None
    """Which of the peer's adverts is behind `holding` or `ranks`."""
    download: Download | None = None
    holding: Holding | None = None
    ranks: list[int] = field(default_factory=list)
    origin: Advert | None = None
    stale: bool = False
    """It may have gained something from a wave that closed without its report."""

    spent: int = 0
    owed: dict[int, int] = field(default_factory=dict)
    """By wave, the packets granted that are not yet known to be sent or dropped."""
    pace: Pace = field(default_factory=Pace)
    benched: bool = False
    """It is too slow a receiver, and will be served once the others are done."""
    faulty: bool = False

    best_rank: int = 0
    completed_at: float | None = None
    timeline: list[tuple[float, int]] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.hello.name

    @property
    def weight(self) -> float:
        return self.hello.weight or 1.0

    @property
    def exponent(self) -> float:
        return self.hello.exponent or 1.0

    @property
    def stage(self) -> Stage:
        return self.status.stage if self.status else Stage.SCANNING

    @property
    def is_whole(self) -> bool:
        return self.stage > Stage.TRADING

    @property
    def is_complete(self) -> bool:
        return self.stage == Stage.COMPLETE

    @property
    def is_ready(self) -> bool:
        """It is there, and its latest advert is known: it can be granted packets."""
        status = self.status
        if not self.present or not status or status.stage == Stage.SCANNING:
            return False
        return (status.welcome, status.revision) == (self.welcome, self.revision)

    @property
    def is_receiving(self) -> bool:
        """It will get what is sent now, or needs nothing."""
        listening = bool(self.status and self.status.listening) and not self.benched
        return self.is_ready and (listening or self.is_whole)

    @property
    def committed(self) -> int:
        return self.spent + sum(self.owed.values())

    @property
    def room(self) -> int | None:
        """How many more packets it can be granted."""
        return None if self.capacity is None else max(self.capacity - self.committed, 0)

    def sample(self, now: float, rank: int) -> None:
        if not self.timeline or self.timeline[-1][1] != rank:
            self.timeline.append((now, rank))
        if len(self.timeline) > _MAX_SAMPLES:
            self._thin_timeline()

    def _thin_timeline(self) -> None:
        first, last = self.timeline[0], self.timeline[-1]
        step = (last[0] - first[0]) / (_MAX_SAMPLES // 2) or 1.0
        latest = {int((time - first[0]) / step): (time, rank) for time, rank in self.timeline[1:]}
        self.timeline = [first, *latest.values()]
