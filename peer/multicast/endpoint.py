"""Keeps a peer's multicast link, sender and receiver in step with its logic."""

from collections.abc import Callable, Sequence

from ...protocol.transport.interface import Alarm, Arrival, Lane, Transport
from ...protocol.transport.multicast.datagrams import DatagramSealer, group_of
from ...protocol.transport.multicast.joining import want_group
from ...protocol.transport.multicast.meter import Meter
from ...protocol.transport.multicast.outgoing import OutgoingStream
from ...protocol.wire.arrays import slots_to_bitmap
from ...protocol.wire.frames import Wire
from ...protocol.wire.messages import Welcome
from ...protocol.wire.records import Reception, Stage
from ..logic import Peer
from ..pacing import Pacer
from .control import ControlListener
from .receiver import DatagramReceiver
from .sender import DatagramSender

_MISSED_HEARTBEATS = 8


class MulticastEndpoint:
    def __init__(
        self,
        logic: Peer,
        wire: Wire,
        transport: Transport,
        alarm: Alarm,
        pacer: Pacer | None,
        wake: Callable[[], None],
        is_lost: Callable[[], bool] | None,
    ) -> None:
        self._logic, self._wire, self._group = logic, wire, group_of(wire.ticket)
        self._meter = Meter(logic.run)
        self._link = transport.open_group(Lane.DATA, self._receive)
        self._receiver = DatagramReceiver(logic, wire.traffic, self._meter, alarm, wake, is_lost)
        self._control = ControlListener(logic, wire, transport, alarm, wake)
        self._sender = DatagramSender(logic, wire, self._link, self._meter, alarm, pacer, wake)
        self._identity: tuple[bytes, int, int] | None = None
        """The epoch, slot and incarnation under which datagrams are sealed."""
        self._sealer: DatagramSealer | None = None
        self._stream: OutgoingStream | None = None
        self._attached_for: object = None

    @property
    def outgoing(self) -> OutgoingStream | None:
        """Present while this peer can multicast."""
        return self._sender.stream

    def send_soon(self) -> None:
        self._sender.send_soon()

    def sync(self) -> None:
        """Follow the logic, and tell it what is heard. For each of its ticks."""
        logic, sender = self._logic, self._sender
        if not (self._identity or logic.channel or (logic.welcome and logic.welcome.permit)):
            logic.hear_multicast(frozenset(), None)
            return
        before = sender.stream, sender.settings
        sender.settings = logic.channel or sender.settings
        self._follow(logic.welcome)
        is_over = logic.ended or self._wire.datagram_counters.are_spent
        sender.stream = None if is_over or self._link.problem else self._stream
        is_incomplete = logic.stage <= Stage.TRADING
        is_excluded = logic.channel and logic.slot in logic.channel.excluded
        self._listen(is_wanted=bool(sender.stream) and is_incomplete and not is_excluded)
        self._receiver.report_losses()
        if not (stream := sender.stream):
            logic.hear_multicast(frozenset(), None)
            return
        stream.loss, stream.peers = sender.settings.loss / 100, sender.settings.peers
        stream.datagram_bytes = self._link.datagram_bytes
        self._meter.is_limiting = sender.settings.limiting_receiver == logic.slot
        if logic.transfer:
            stream.withdraw(logic.transfer.is_over)
            stream.forget_before(logic.transfer.oldest_wave)
        self._report(stream)
        if (stream, sender.settings) != before:
            sender.send_soon()

    def _receive(self, arrivals: Sequence[Arrival]) -> None:
        self._receiver.receive(arrivals, self._link.fullness)
        self._link.gather_seconds = self._receiver.gather_seconds(self._link.good_batch)

    def _follow(self, welcome: Welcome | None) -> None:
        """Take up a new permit, and move to the interface on which the other peers now are."""
        permit = welcome and welcome.permit
        wire = self._wire
        subnets = self._sender.settings.subnets
        identity = welcome and permit and (welcome.epoch, welcome.slot, permit.incarnation)
        if identity != self._identity:
            self._listen(is_wanted=False)
            self._receiver.forget_losses()
            self._identity = identity
            self._sealer = identity and DatagramSealer(wire.ticket, *identity)
            self._stream = self._sealer and OutgoingStream(
                self._sealer, wire.datagram_counters, wire.traffic, self._link.datagram_bytes
            )
        if welcome and permit and (identity, subnets) != self._attached_for:
            self._attached_for = identity, subnets
            own = self._logic.membership.subnet
            others = [subnet for subnet, peers in subnets if peers > (subnet == own)]
            self._link.attach(self._group, permit.ttl, others)
            self._control.attach(welcome.epoch, permit.ttl, others)

    def _listen(self, *, is_wanted: bool) -> None:
        self._receiver.use(self._sealer if is_wanted else None)
        want_group(self._link, self._group, self._wire.traffic, is_wanted=is_wanted)

    def _report(self, stream: OutgoingStream) -> None:
        logic, meter = self._logic, self._meter
        silence_seconds = _MISSED_HEARTBEATS * self._sender.heartbeat_seconds
        heard = meter.heard_since(logic.clock.now - silence_seconds)
        self._receiver.keep_only(heard)
        is_sending = stream.is_busy or bool(
            logic.transfer and logic.transfer.sender.is_multicasting
        )
        reception = Reception(slots_to_bitmap(heard), meter.received, meter.expected, is_sending)
        reception.hears_coordinator = self._control.hears
        if self._link.subnet != logic.membership.subnet:
            reception.subnet = self._link.subnet
        logic.hear_multicast(heard, reception)
