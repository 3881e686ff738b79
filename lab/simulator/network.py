"""A broker and its links in simulated time, with faults drawn from a seed."""

import heapq
import itertools
import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from ...protocol.transport.interface import Frame

_LATENCY_SECONDS = 0.002


@dataclass(frozen=True, kw_only=True)
class Faults:
    """Chances, for each message and each receiver of it."""

    data_loss: float = 0.0
    control_loss: float = 0.0
    duplication: float = 0.0
    delay: float = 0.0
    """A delayed message is overtaken by later ones."""
    delay_seconds: float = 1.0


class Client(Protocol):
    is_cut_off: bool
    download_bytes_per_second: float

    def wants(self, topic: str) -> bool: ...
    def deliver(self, topic: str, frame: bytes) -> None: ...


class Network:
    def __init__(self, seed: int) -> None:
        self.now = 0.0
        self.faults = Faults()
        self.clients: list[Client] = []
        self._random = random.Random(seed)
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._busy_until: dict[Client, float] = {}

    def later(self, seconds: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._events, (self.now + seconds, next(self._order), action))

    def run(self, seconds: float, until: Callable[[], bool]) -> None:
        end = self.now + seconds
        while self._events and self._events[0][0] <= end and not until():
            self.now, _, action = heapq.heappop(self._events)
            action()
        if not until():
            self.now = end

    def publish(self, sender: Client, frames: Sequence[Frame]) -> None:
        """The frames of one message."""
        if sender.is_cut_off or not frames:
            return
        receivers = [c for c in self.clients if not c.is_cut_off and c.wants(frames[0][0])]
        for client, (topic, frame) in itertools.product(receivers, frames):
            self._carry(client, topic, frame, is_data="/data/" in topic)

    def is_backlogged(self, client: Client) -> bool:
        return self._busy_until.get(client, 0.0) > self.now

    def _carry(self, client: Client, topic: str, frame: bytes, *, is_data: bool) -> None:
        faults, chance = self.faults, self._random.random
        if chance() < (faults.data_loss if is_data else faults.control_loss):
            return
        seconds = _LATENCY_SECONDS
        if is_data:
            start = max(self._busy_until.get(client, 0.0), self.now)
            self._busy_until[client] = start + len(frame) / client.download_bytes_per_second
            seconds += self._busy_until[client] - self.now
        for _ in range(1 + (chance() < faults.duplication)):
            delay = chance() * faults.delay_seconds if chance() < faults.delay else 0.0
            self.later(seconds + delay, lambda: client.deliver(topic, frame))
