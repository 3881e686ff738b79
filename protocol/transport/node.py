"""What the peer's and the coordinator's nodes share.

A node joins one logic to its links: it seals and opens messages, keeps the subscriptions, and
ticks after every event. It does no I/O, so the simulator runs the very code that processes do.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

from ..errors import VersionError
from ..wire.frames import Wire
from ..wire.messages import Message, Outgoing
from .goodbye import counting_itself
from .interface import Alarm, Lane, Link, Transport


class Node(ABC):
    def __init__(self, wire: Wire, transport: Transport, alarm: Alarm) -> None:
        self.wire = wire
        self.control = transport.open(Lane.CONTROL, self)
        self._alarm = alarm
        self._wanted: dict[Link, frozenset[str]] = {}
        self._finished: Callable[[], None] | None = None

    def start(self, finished: Callable[[], None]) -> None:
        self._finished = finished
        self._on_alarm()

    def halt(self) -> None:
        self._finished = None

    def wake(self) -> None:
        self._alarm.ring_within(0.0, self._on_alarm)

    def received(self, topic: str, frame: bytes | memoryview) -> None:
        try:
            message = self.wire.decode(topic, frame)
        except VersionError as error:
            self._wrong_version(error)
        else:
            if message:
                self._receive(message)
                self.wake()

    def changed(self) -> None:
        self.wake()

    def drained(self) -> None:  # noqa: B027
        pass

    def spent(self, sent_bytes: int, received_bytes: int) -> None:
        self.wire.traffic.mqtt += sent_bytes
        self.wire.traffic.delivered += received_bytes
        self.wire.traffic.delivered_mqtt += received_bytes

    @abstractmethod
    def _step(self) -> float | None:
        """Do what is due. Returns the seconds until more will be, or None at the end."""

    @abstractmethod
    def _receive(self, message: Message) -> None: ...

    @abstractmethod
    def _wrong_version(self, error: VersionError) -> None: ...

    def _on_alarm(self) -> None:
        if not self._finished:
            return
        if (seconds := self._step()) is None:
            finished, self._finished = self._finished, None
            finished()
        else:
            self._alarm.ring_within(seconds, self._on_alarm)

    def _subscribe(self, link: Link, topics: frozenset[str]) -> None:
        if self._wanted.get(link) != topics:
            self._wanted[link] = topics
            link.want(self._in_full(topics))

    def _in_full(self, topics: frozenset[str]) -> frozenset[str]:
        return frozenset(self.wire.prefix + topic for topic in topics)

    def _post(self, outbox: list[Outgoing]) -> None:
        """While the link is down the messages are lost, as they might be anyway."""
        for topic, message in outbox if self.control.problem is None else ():
            self.control.send(self.wire.encode(topic, counting_itself(self.wire, topic, message)))
        outbox.clear()
