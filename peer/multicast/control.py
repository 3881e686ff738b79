"""Hands the logic what the coordinator multicasts, and knows whether that still arrives."""

import math
from collections.abc import Callable, Sequence

from ...protocol.base.timing import silence_after
from ...protocol.transport.interface import Alarm, Arrival, Lane, Transport
from ...protocol.transport.multicast.control import ControlReceiver
from ...protocol.transport.multicast.datagrams import group_of
from ...protocol.transport.multicast.joining import want_group
from ...protocol.wire.frames import Wire
from ..logic import Peer


class ControlListener:
    def __init__(
        self, logic: Peer, wire: Wire, transport: Transport, alarm: Alarm, wake: Callable[[], None]
    ) -> None:
        self._logic, self._wire, self._alarm, self._wake = logic, wire, alarm, wake
        self._group = group_of(wire.ticket, Lane.CONTROL)
        self._link = transport.open_group(Lane.CONTROL, self._receive)
        self._receiver: ControlReceiver | None = None
        self._epoch: bytes | None = None
        self._heard_at = -math.inf

    @property
    def hears(self) -> bool:
        silence_seconds = silence_after(self._logic.membership.heartbeat_seconds)
        return self._logic.clock.now - self._heard_at < silence_seconds

    def attach(self, epoch: bytes, ttl: int, subnets: Sequence[str]) -> None:
        if epoch != self._epoch:
            self._epoch, self._heard_at = epoch, -math.inf
            self._receiver = ControlReceiver(self._wire, epoch)
        self._link.attach(self._group, ttl, subnets)
        want_group(self._link, self._group, self._wire.traffic, is_wanted=True)

    def _receive(self, arrivals: Sequence[Arrival]) -> None:
        logic, receiver = self._logic, self._receiver
        if not receiver or self._epoch != logic.membership.epoch:
            return
        now, losses = logic.clock.advance(self._alarm.reading()), receiver.losses
        for message in (messages := receiver.take(arrivals)):
            self._heard_at = now
            logic.receive(message)
        if has_lost := receiver.losses > losses:
            logic.membership.downloads.hurry(now)
        if messages or has_lost:
            self._wake()
