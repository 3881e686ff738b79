"""aiomqtt's client, fitted to links that come and go. It needs some of its private parts."""

import asyncio
import logging
import math
import socket
import ssl
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self, cast

import aiomqtt

from ...wire.address import Address
from . import tcp
from .packets import Kind
from .socket_reader import SocketReader

_CONNECT_SECONDS = 10.0
_GOODBYE_SECONDS = 0.5
_REPLY_SECONDS = 0.003
_CLOSING_SEGMENTS = 4  # The DISCONNECT, a FIN from each side, and the ACK of the second.


class Client(aiomqtt.Client):
    """Good for one connection. Messages go straight to `received`, so none is ever queued."""

    def __init__(
        self,
        address: Address,
        login: tuple[str | None, str | None],
        tls: ssl.SSLContext | None,
        identifier: str,
        keepalive_seconds: int,
        received: Callable[[str, bytes | memoryview], None],
        spent: Callable[[int, int], None],
    ) -> None:
        self.reads = 0
        """How often bytes have come, be they only part of a message."""
        self.quiet_seconds = 0
        """For how long none has, if the owner keeps count."""
        self.published_bytes = self.confirmed_bytes = 0
        """Of payloads: all, and those that the answer to a ping shows the broker to have had."""
        self.largest_unconfirmed_bytes = 0
        self.sent_at = time.monotonic()
        """When a message or a ping last went out."""
        self._address, self._received, self._spent = address, received, spent
        self._socket_reader: SocketReader | None = None
        self._socket: socket.socket | None = None
        """Also where paho has only the WebSocket around it."""
        self._segments = 0
        """The latest count, for once the socket has closed."""
        self._is_acknowledgement_due = False
        self._pings: deque[tuple[asyncio.Event, int]] = deque()
        super().__init__(
            address.host,
            address.port,
            username=login[0],
            password=login[1],
            identifier=identifier,
            keepalive=keepalive_seconds,
            timeout=_CONNECT_SECONDS,
            tls_context=tls,
            logger=logging.Logger("aiomqtt", logging.CRITICAL),
        )
        for future in (self._connected, self._disconnected):  # aiomqtt may replace either.
            future.add_done_callback(_ignore_failure)
        self._client._create_socket, self._client.loop_read = self._open_socket, self._read
        self._client._create_socket_connection = self._open_tcp

    async def __aenter__(self) -> Self:
        """aiomqtt would forget a disconnection that came right behind the broker's welcome."""
        disconnected = self._disconnected
        await super().__aenter__()
        self._disconnected = disconnected
        return self

    @property
    def violation(self) -> str | None:
        """What the broker sent against the rules, if that ended the connection."""
        return self._socket_reader and self._socket_reader.violation

    def local_host(self) -> str:
        with suppress(OSError):  # It may have closed already.
            if self._socket:
                return self._socket.getsockname()[0]
        return "127.0.0.1"

    def sending(self) -> tcp.Sending:
        return tcp.sending(self._socket)

    def segments(self) -> int:
        """With those that closing takes, since by then nobody can be told."""
        self._segments = tcp.segments(self._socket) or self._segments
        return self._segments and self._segments + _CLOSING_SEGMENTS

    async def send(self, topic: str, payload: bytes) -> None:
        """Returns once the system has taken the message, however long that takes."""
        self.published_bytes += len(payload)
        self.sent_at = time.monotonic()
        self.largest_unconfirmed_bytes = max(self.largest_unconfirmed_bytes, len(payload))
        await self.publish(topic, payload, timeout=math.inf)

    async def ping(self) -> None:
        """Returns once the broker has answered, and so has had all that was sent before."""
        await self.start_ping().wait()

    def start_ping(self) -> asyncio.Event:
        self._pings.append((answered := asyncio.Event(), self.published_bytes))
        self._client._send_simple_command(Kind.PINGREQ)
        self.sent_at = time.monotonic()
        self._spent(2, 2)
        return answered

    def stop_timing_out(self) -> None:
        """The owner will `ping` instead, and wait for as long as the answer takes."""
        client = self._client

        def on_answer() -> Any:
            if self._pings:
                answered, self.confirmed_bytes = self._pings.popleft()
                answered.set()
                if self.confirmed_bytes == self.published_bytes:
                    self.largest_unconfirmed_bytes = 0
            return type(client)._handle_pingresp(client)

        client._keepalive, client._handle_pingresp = 0, on_answer

    async def hung_up(self) -> None:
        """Returns once the socket has closed; `__aenter__` would wait out its timeout instead."""
        while self._misc_task is None:
            await asyncio.sleep(0.05)
        await asyncio.wait([self._misc_task])  # It lives as long as the socket.
        await asyncio.sleep(0.05)  # A refusal also closes the socket, and says more.

    async def close(self) -> None:
        """Say goodbye if the broker is listening, and free the socket even if it is not."""
        self.timeout = _GOODBYE_SECONDS
        self.segments()
        try:
            if self._client.is_connected():
                with suppress(aiomqtt.MqttError, OSError):
                    await self.__aexit__(None, None, None)
        finally:
            client = self._client
            client._sock_close()
            # A thread may still be connecting, and the loop may be gone by the time it has.
            client.on_socket_open = client.on_socket_close = None
            client.on_socket_register_write = client.on_socket_unregister_write = None
            for future in (self._connected, self._disconnected):
                future.add_done_callback(_ignore_failure)  # It may fail only after this.

    async def _misc_loop(self) -> None:
        """aiomqtt's would wake every second, for pings that the owner sends instead."""
        if self._client.socket():  # Its closing cancels this.
            await asyncio.Future()

    def _open_tcp(self) -> socket.socket:
        client = self._client
        if client._get_proxy():
            return type(client)._create_socket_connection(client)
        return tcp.connect(self._address.host, self._address.port, client.connect_timeout)

    def _open_socket(self) -> Any:
        sock = self._socket = cast(socket.socket, type(self._client)._create_socket(self._client))
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        stream = sock
        if self._address.websocket_path:
            from .websocket import open_websocket  # Few need it, and it takes a while to load.

            stream = open_websocket(sock, self._address, _CONNECT_SECONDS)
        self._socket_reader = SocketReader(stream, self._received)
        self._client._sock_recv = self._socket_reader.recv  # pyright: ignore[reportAttributeAccessIssue]
        return stream

    def _read(self, max_packets: int = 1) -> Any:
        client, self.reads = self._client, self.reads + 1
        while not (failure := type(client).loop_read(client, max_packets)):
            if not (self._socket_reader and self._socket_reader.has_news and client.socket()):
                break
        if not self._is_acknowledgement_due:
            self._is_acknowledgement_due = True
            self._loop.call_later(_REPLY_SECONDS, self._acknowledge)
        return failure

    def _acknowledge(self) -> None:
        """A prompt reply carries the ACK for free. Without one it must not wait for its usual
        40 ms, since a broker without TCP_NODELAY holds its next message for it."""
        self._is_acknowledgement_due = False
        tcp.acknowledge(self._socket)

    def _on_disconnect(self, *arguments: Any, **options: Any) -> None:
        """aiomqtt's would raise, once the attempt to connect has been given up."""
        if not self._connected.cancelled():
            super()._on_disconnect(*arguments, **options)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """As aiomqtt's, but allowing for a socket that closes before the loop's next turn."""

        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def register() -> None:
            if client.socket() is sock and client.want_write():
                self._loop.add_writer(sock.fileno(), write)

        self._loop.call_soon_threadsafe(register)


def _ignore_failure(future: asyncio.Future[Any]) -> None:
    """Or asyncio would log that nobody had looked at it."""
    if not future.cancelled():
        future.exception()


def honour_cancellation() -> None:
    """Python 3.11's `wait_for`, which aiomqtt uses, can swallow a cancellation."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError
