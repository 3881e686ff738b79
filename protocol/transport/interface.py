"""All that a node knows of the network and of time. MQTT and the simulator both provide it."""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Protocol

from ..wire.frames import Frame

Arrival = tuple[bytes, float | None]
"""A datagram, and how many seconds ago it arrived, if that is known."""


class Lane(Enum):
    """Each has a link of its own, so that a heartbeat never queues behind data."""

    CONTROL = auto()
    DATA = auto()


class Listener(Protocol):
    def received(self, topic: str, frame: bytes | memoryview) -> None: ...

    def changed(self) -> None:
        """A link has come up or gone down, or its subscriptions have been confirmed."""

    def drained(self) -> None:
        """A link has sent all that it was given."""

    def spent(self, sent_bytes: int, received_bytes: int) -> None:
        """What a link has used for its own upkeep."""


class Link(Protocol):
    """Frames may be lost or repeated. Those of one sender on one topic keep their order."""

    problem: str | None
    """Why the link is down, or None while it is up."""
    subscribed: frozenset[str]

    @property
    def is_idle(self) -> bool:
        """It is up, and has sent all that it was given."""
        ...

    def want(self, filters: frozenset[str]) -> None: ...

    def send(self, frames: Sequence[Frame]) -> None: ...


class BrokerLink(Link, Protocol):
    def probe(self, *, is_wanted: bool) -> bool:
        """Whether frames may be queued on the way, in either direction. Asking costs traffic."""
        ...

    def expect(self, heartbeat_seconds: int) -> None:
        """Something usually comes this often, so a shorter quiet is no cause for a ping."""


class GroupLink(Link, Protocol):
    """Its frames are datagrams, which keep no order, and its one topic is the group's address."""

    datagram_bytes: int
    subnet: str
    """That of the interface in use."""
    fullness: float
    """The share of its buffer that was waiting when it last read, or 0 if that is unknown."""
    good_batch: int
    """How many datagrams may wait while most of its buffer is still free."""
    gather_seconds: float
    """For the owner to set: how long datagrams may wait, so that more are read at once."""

    def attach(self, group: str, ttl: int, subnets: Sequence[str]) -> None:
        """Choose an interface, given where the other peers are. It may be called again."""


class Transport(Protocol):
    def open(self, lane: Lane, listener: Listener) -> BrokerLink: ...

    def open_group(
        self, lane: Lane, received: Callable[[Sequence[Arrival]], None]
    ) -> GroupLink: ...

    def segments(self) -> int:
        """How many TCP will have sent and received once closed, or 0 if the system cannot tell."""
        ...

    def subnet(self) -> str:
        """That of the address from which the broker is reached, once it is."""
        ...


class Alarm(Protocol):
    def reading(self) -> float:
        """Seconds, by a clock that may jump."""
        ...

    def ring_within(self, seconds: float, action: Callable[[], None]) -> None:
        """There is one alarm for each action, and the earliest time that it is set to wins."""
