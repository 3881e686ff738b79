"""The coordinator's logic, joined to its link."""

import logging

from ..protocol.errors import SwapmeetError, VersionError
from ..protocol.transport.interface import Alarm, Transport
from ..protocol.transport.node import Node
from ..protocol.wire import topics
from ..protocol.wire.frames import Wire
from ..protocol.wire.messages import Message
from .logic import Coordinator
from .merging.logic import Merger

log = logging.getLogger(__name__)


class CoordinatorNode(Node):
    """Its logic may be replaced whenever that has closed."""

    def __init__(
        self, logic: Coordinator | Merger, wire: Wire, transport: Transport, alarm: Alarm
    ) -> None:
        super().__init__(wire, transport, alarm)
        self.logic = logic
        self._linked_at = 0.0
        self._versions_seen: set[str] = set()
        self._subscribe(self.control, frozenset([topics.COORDINATOR]))

    def stop(self) -> None:
        self.logic.stop()
        self.wake()

    def _step(self) -> float | None:
        logic = self.logic
        seconds = logic.tick(self._alarm.reading())
        self.wire.max_message_bytes = logic.max_message_bytes
        self._post(logic.outbox)
        problem, patience = self.control.problem, logic.options.patience
        if not problem:
            self._linked_at = logic.clock.now
        elif logic.clock.now - self._linked_at > patience and not logic.is_complete:
            raise SwapmeetError(f"{problem}; gave up after {patience:g} s")
        return None if logic.is_closed else seconds

    def _receive(self, message: Message) -> None:
        self.logic.receive(message, self._alarm.reading())

    def _wrong_version(self, error: VersionError) -> None:
        if str(error) not in self._versions_seen:
            self._versions_seen.add(str(error))
            log.warning("a peer cannot join: %s", error)
