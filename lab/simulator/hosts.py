"""Simulated processes: the same logic as the asyncio shells run, driven by the network's clock."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from ...coordinator.logic import Coordinator
from ...coordinator.options import CoordinatorOptions
from ...coordinator.states import State
from ...peer.logic import Peer
from ...peer.options import PeerOptions
from ...peer.storage.worker import Worker
from ...peer.trading.jobs import Job
from ...protocol import Manifest, Ticket
from ...protocol.wire import topics
from ...protocol.wire.frames import Wire
from ...protocol.wire.messages import Message, Outgoing, Packets, Usage
from ...protocol.wire.sealing import SESSION_BYTES
from .network import Network
from .storage import MemoryStorage

_JOB_SECONDS = 0.001
_REACTION_SECONDS = 0.0005


class Host(ABC):
    """One run of a process. A restart is a new host."""

    def __init__(self, network: Network, ticket: Ticket, rng: np.random.Generator) -> None:
        self.is_alive = True
        self.is_cut_off = False
        self.download_bytes_per_second = math.inf
        self.clock_offset_seconds = 0.0
        self.intercept: Callable[[Message], Message | None] = lambda message: message
        """Sees each message before it is published, and may change or drop it."""
        self.wire = Wire(ticket, rng.bytes(SESSION_BYTES))
        self._network = network
        self._due = math.inf
        network.clients.append(self)
        self._wake(0.0)

    def kill(self) -> None:
        if self.is_alive:
            self.is_alive = False
            self._network.clients.remove(self)

    def deliver(self, topic: str, frame: bytes) -> None:
        if self.is_alive and (message := self.wire.decode(topic, frame)):
            self._receive(message)
            self._wake(_REACTION_SECONDS)

    @abstractmethod
    def wants(self, topic: str) -> bool: ...

    @abstractmethod
    def _receive(self, message: Message) -> None: ...

    @abstractmethod
    def _step(self) -> float: ...

    @property
    def _reading(self) -> float:
        return self._network.now + self.clock_offset_seconds

    def _wake(self, seconds: float) -> None:
        if (due := self._network.now + seconds) < self._due:
            self._due = due
            self._network.later(seconds, partial(self._on_timer, due))

    def _on_timer(self, due: float) -> None:
        if self.is_alive and due == self._due:
            self._due = math.inf
            self._wake(max(self._step(), _REACTION_SECONDS))

    def _publish(self, outbox: list[Outgoing]) -> None:
        for topic, original in outbox:
            if message := self.intercept(original):
                self._network.publish(self, topic, self.wire.encode(topic, message))
        outbox.clear()


class CoordinatorHost(Host):
    def __init__(
        self,
        network: Network,
        ticket: Ticket,
        rng: np.random.Generator,
        manifest: Manifest,
        peers: int,
        options: CoordinatorOptions,
    ) -> None:
        super().__init__(network, ticket, rng)
        self.logic = Coordinator(manifest, peers, options, Usage(self.wire.traffic), rng)

    def wants(self, topic: str) -> bool:
        return topic == topics.COORDINATOR

    def _receive(self, message: Message) -> None:
        self.logic.receive(message, self._reading)

    def _step(self) -> float:
        seconds = self.logic.tick(self._reading)
        self._publish(self.logic.outbox)
        if self.logic.state == State.CLOSED:
            self.kill()
        return seconds


class PeerHost(Host):
    def __init__(
        self,
        network: Network,
        ticket: Ticket,
        rng: np.random.Generator,
        name: str,
        options: PeerOptions,
        storage: MemoryStorage,
    ) -> None:
        super().__init__(network, ticket, rng)
        self.logic = Peer(name, options, Usage(self.wire.traffic), rng)
        self.sent_bytes = 0
        """Payload, counted apart from the logic's own count."""
        self._rate = options.rate or math.inf
        self._worker = Worker(storage)
        self._control_topics = self.logic.control_topics()
        self._data_topics: frozenset[str] = frozenset()
        self._is_uploading = False

    def wants(self, topic: str) -> bool:
        if topics.is_data(topic):
            return topic in self._data_topics or f"{topic[:-1]}+" in self._data_topics
        return topic in self._control_topics

    def _receive(self, message: Message) -> None:
        self.logic.receive(message)

    def _step(self) -> float:
        logic = self.logic
        seconds = logic.tick(self._reading, subscribed=self._data_topics == logic.data_topics())
        self.wire.max_message_bytes = logic.max_message_bytes
        self._control_topics = logic.control_topics()
        if self._data_topics != logic.data_topics():
            self._data_topics, seconds = logic.data_topics(), 0.0
        if logic.ended:
            self._wind_up()
        self._publish(logic.outbox)
        for job in logic.jobs:
            self._network.later(_JOB_SECONDS, partial(self._run, job))
        logic.jobs.clear()
        if not self._is_uploading:
            self._upload([])
        if logic.ended:
            self.kill()
        return seconds

    def _wind_up(self) -> None:
        self.logic.wind_up()
        while self.logic.jobs:
            self._run(self.logic.jobs.pop(0))
        self.logic.say_goodbye()

    def _run(self, job: Job) -> None:
        if self.is_alive:
            self.logic.finish_job(self._worker.run(job))
            self._wake(_REACTION_SECONDS)

    def _upload(self, paid_for: list[Outgoing]) -> None:
        if not self.is_alive:
            return
        self._publish(paid_for)
        upload = self.logic.next_upload()
        self._is_uploading = upload is not None
        if upload and isinstance(message := upload[1], Packets):
            self.sent_bytes += len(message.payload)
            self._network.later(len(message.payload) / self._rate, partial(self._upload, [upload]))
            self._wake(_REACTION_SECONDS)
