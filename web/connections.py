"""Taking connections, within bounds that leave the event loop to the exchange.

A connection carries one request, so a limit on new connections is one on all work.
"""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import cast

MAX_CONNECTIONS = 96
PATIENCE_SECONDS = 10.0
"""For a client to send its request, or to take what it is sent."""
_CONNECTIONS_PER_SECOND = 100
_MAX_REQUEST_BYTES = 32 << 10
_SEND_BUFFER_BYTES = 64 << 10  # Or the system would hide a client that has stopped reading.
_RETRY_SECONDS = 1.0


class Connections:
    def __init__(self, listener: socket.socket, http: Callable[[], asyncio.Protocol]) -> None:
        self._listener, self._http = listener, http
        self._deadlines: dict[asyncio.Transport, asyncio.TimerHandle] = {}
        self._served: set[asyncio.Transport] = set()

    async def run(self) -> None:
        """Until it is cancelled."""
        loop = asyncio.get_running_loop()
        self._listener.setblocking(False)
        while True:
            try:
                client, _ = await loop.sock_accept(self._listener)
            except OSError:  # There may be no descriptor to spare.
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            with suppress(OSError):
                client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
                await loop.connect_accepted_socket(lambda: _Metered(self, self._http()), client)
            await asyncio.sleep(1 / _CONNECTIONS_PER_SECOND)

    def opened(self, transport: asyncio.Transport) -> None:
        """When all places are taken, the oldest that has not been let in gives way."""
        self._set_deadline(transport)
        if len(self._deadlines) > MAX_CONNECTIONS:
            next(each for each in self._deadlines if each not in self._served).abort()

    def renew(self, transport: asyncio.Transport) -> None:
        """Its client has been let in, and has taken all that it was sent."""
        if deadline := self._deadlines.get(transport):
            deadline.cancel()
            self._served.add(transport)
            self._set_deadline(transport)

    def closed(self, transport: asyncio.Transport) -> None:
        self._deadlines.pop(transport).cancel()
        self._served.discard(transport)

    def abort(self) -> None:
        for transport in list(self._deadlines):
            transport.abort()

    def _set_deadline(self, transport: asyncio.Transport) -> None:
        loop = asyncio.get_running_loop()
        self._deadlines[transport] = loop.call_later(PATIENCE_SECONDS, transport.abort)


class _Metered(asyncio.Protocol):
    """Passes everything on to the HTTP server, unless the client says more than a request."""

    def __init__(self, connections: Connections, http: asyncio.Protocol) -> None:
        self._connections, self._http, self._received_bytes = connections, http, 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._http.connection_made(transport)
        self._connections.opened(self._transport)

    def data_received(self, data: bytes) -> None:
        self._received_bytes += max(len(data), _MAX_REQUEST_BYTES // 256)  # Nor byte by byte.
        if self._received_bytes > _MAX_REQUEST_BYTES:
            self._transport.abort()
        else:
            self._http.data_received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._connections.closed(self._transport)
        self._http.connection_lost(exc)

    def pause_writing(self) -> None:
        self._http.pause_writing()

    def resume_writing(self) -> None:
        self._http.resume_writing()
