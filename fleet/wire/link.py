"""A connection to a fleet's broker. Messages are sealed as an exchange's are, and signed too.

The seal keeps out whoever lacks the invite. The signature tells those who have it apart.
"""

import asyncio
import logging
import random
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

import msgspec
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from ...protocol import Credentials, Ticket
from ...protocol.base.limits import MIN_MESSAGE_BYTES
from ...protocol.errors import MessageError
from ...protocol.transport.event_loop import LoopDriver, first_of
from ...protocol.transport.interface import Lane
from ...protocol.transport.sockets import SocketTransport
from ...protocol.wire.address import Address
from ...protocol.wire.frames import Wire
from ...protocol.wire.ticket import address_of
from ..releases.keys import LocalKey
from ..releases.trust import Trust
from .messages import IDLE_HEARTBEAT_SECONDS, Message, Outgoing, Report, Request

log = logging.getLogger(__name__)

VERSION = 1
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Message).decode
_open_envelope = msgspec.msgpack.Decoder(tuple[int, bytes, bytes, bytes]).decode


def pack(message: Message, key: LocalKey, trust: Trust) -> bytes:
    """Everyone knows the hub's key, so that is left out."""
    body, sender = _encode(message), key.public * (key.public != trust.hub_key)
    return _encode((VERSION, sender, body, key.sign(_context(trust) + body)))


def unpack(content: bytes | memoryview, trust: Trust) -> tuple[Message, bytes]:
    """The message, and its sender's key. Raises `MessageError`, and nothing else."""
    try:
        version, sender, body, signature = _open_envelope(content)
        if version != VERSION:
            raise ValueError(f"it has version {version}")
        sender = sender or trust.hub_key
        Ed25519PublicKey.from_public_bytes(sender).verify(signature, _context(trust) + body)
        message = _decode(body)
    except (msgspec.DecodeError, ValueError, RecursionError, InvalidSignature) as error:
        raise MessageError(str(error) or "its signature is wrong") from None
    if isinstance(message, Report | Request) == (sender == trust.hub_key):
        raise MessageError("its sender may not say that")
    return message, sender


def _context(trust: Trust) -> bytes:
    return f"swapmeet fleet message {trust.fleet}\0".encode()


@dataclass(eq=False)
class Access:
    """How an exchange reaches a fleet's broker: it makes its own transport beside this one."""

    ticket: Ticket
    credentials: Credentials | None
    transport: SocketTransport


class Link(Access):
    """`wake` is set whenever a message has come, or the connection has changed."""

    def __init__(
        self,
        ticket: Ticket,
        credentials: Credentials | None,
        trust: Trust,
        key: LocalKey,
        topics: Sequence[str],
        wake: asyncio.Event,
        other_nodes: Sequence[Address] = (),
    ) -> None:
        """Each link begins at a random node of a cluster, which spreads the load."""
        nodes = [address_of(ticket), *other_nodes]
        random.shuffle(nodes)
        self.connections = 0
        """How often it has become ready."""
        self.arrived: list[tuple[Message, bytes]] = []
        self._trust, self._key, self._wake = trust, key, wake
        self._may_be_drained = asyncio.Event()
        self._wire, self._driver = Wire(ticket), LoopDriver()
        self._wire.max_message_bytes = MIN_MESSAGE_BYTES
        transport = SocketTransport(
            ticket,
            credentials,
            self._driver.guard,
            is_mostly_idle=key.public != trust.hub_key,
            nodes=nodes,
        )
        super().__init__(ticket, credentials, transport)
        self._control = transport.open(Lane.CONTROL, self)
        self._control.want(frozenset(self._wire.prefix + topic for topic in topics))
        self._own_topic, self._was_ready = self._wire.prefix + topics[0], False

    @property
    def is_ready(self) -> bool:
        return self._control.is_ready

    @property
    def problem(self) -> str:
        return self._control.problem or self.transport.suspicion

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[asyncio.Future[None]]:
        """Gives a future that fails if the broker never lets us in. Shield it when waiting."""
        async with self.transport.connected(self._own_topic) as connection:

            async def fail() -> None:
                await first_of(asyncio.shield(connection), self._driver.finish())

            failure = asyncio.ensure_future(fail())
            try:
                yield failure
            finally:
                self._control.problem = self._control.problem or "the link has been closed"
                self.changed()
                failure.cancel()
                await asyncio.gather(failure, return_exceptions=True)

    def expect_quiet(self) -> None:
        self._control.expect(IDLE_HEARTBEAT_SECONDS)

    def take(self) -> list[tuple[Message, bytes]]:
        arrived, self.arrived = self.arrived, []
        return arrived

    def send(self, outbox: Iterable[Outgoing]) -> None:
        """While the link is down the messages are lost, as they might be anyway.

        They take one place in its queue, which has fewer than a fleet may have devices.
        """
        if frames := [
            frame
            for topic, message in (outbox if self.is_ready else ())
            for frame in self._wire.seal(topic, pack(message, self._key, self._trust))
        ]:
            self._control.send(frames)

    async def drain(self) -> None:
        """Until all has been sent, or the link is down."""
        while self.is_ready and not self._control.is_idle:
            self._may_be_drained.clear()
            await self._may_be_drained.wait()

    def received(self, topic: str, frame: bytes | memoryview) -> None:
        try:
            if content := self._wire.open(topic, frame):
                self.arrived.append(unpack(content, self._trust))
                self._wake.set()
        except MessageError as error:
            log.debug("dropped a message: %s", error)

    def changed(self) -> None:
        if self.is_ready and not self._was_ready:
            self.connections += 1
        self._was_ready = self.is_ready
        self._may_be_drained.set()
        self._wake.set()

    def drained(self) -> None:
        self._may_be_drained.set()

    def spent(self, sent_bytes: int, received_bytes: int) -> None:
        """Only exchanges are counted."""
