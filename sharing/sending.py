"""A coordinator and a read-only peer, found by a code."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path

from ..coordinator import CoordinatorOptions, Exchange, ExchangeProgress, Report
from ..coordinator.hosting import Host, Venue, hosted
from ..coordinator.runner import coordinator_for
from ..peer import PeerOptions
from ..peer.runner import run_on
from ..peer.storage.source import Source
from ..protocol import Credentials, InputError, Manifest, SwapmeetError, Ticket
from ..protocol.base.checks import check_range
from ..protocol.base.files import (
    Fingerprint,
    StrPath,
    fingerprint,
    stored_in,
)
from ..protocol.base.limits import MAX_PEERS
from ..protocol.transport.discovery import announced
from ..protocol.transport.event_loop import first_of
from ..protocol.transport.mqtt.broker import claim, from_here
from ..protocol.wire.address import Address
from ..protocol.wire.code import Code
from ..protocol.wire.labels import label_of
from ..protocol.wire.ticket import address_of, derive, issue

_PORTS = range(20_000, 32_000)  # Below those that systems hand out for outgoing connections.


class Share:
    """From `open_share`. Give receivers its `code`, and its `address` if they cannot find it."""

    def __init__(
        self, code: Code, host: Host, venue: Venue, path: Path, hashed_as: Fingerprint | None
    ) -> None:
        address = address_of(host.ticket)
        self.code, self.ticket = str(code), host.ticket
        self.address = str(address) if address.tls else address.endpoint
        self._host, self._venue, self._path, self._hashed_as = host, venue, path, hashed_as

    async def run(
        self,
        *,
        progress: Callable[[ExchangeProgress], None] | None = None,
        stop: asyncio.Event | None = None,
    ) -> Report:
        """As `Exchange.run`. In the report, this side is the peer named `sender`."""
        host, venue = self._host, self._venue
        ticket = issue(host.broker if venue.broker else from_here(host.broker), host.ticket)
        options = PeerOptions(name="sender", patience=host.node.logic.options.patience)

        async def serve() -> None:
            with Source(self._path, ticket.exchange, self._hashed_as) as source:
                await run_on(source, ticket, options, venue.credentials, None, None)
            await asyncio.Future()

        running = asyncio.ensure_future(Exchange(host).run(progress=progress, stop=stop))
        await first_of(running, serve())
        return running.result()


@asynccontextmanager
async def open_share(
    path: StrPath,
    peers: int = 1,
    options: CoordinatorOptions | None = None,
    *,
    block_size: int | None = None,
    code_file: StrPath | None = None,
    listen: str | None = None,
    advertise: str | None = None,
    broker: str | None = None,
    credentials: Credentials | None = None,
    ticket_file: StrPath | None = None,
    hashing: Callable[[int, int], None] | None = None,
) -> AsyncIterator[Share]:
    """Offer a file to that many receivers, by default on every interface, and announce it.

    An existing `code_file` resumes its exchange. `hashing` is told the bytes done and in all.
    The rest is as for `open_exchange`.
    """
    check_range("the number of receivers", peers, 1, MAX_PEERS - 1)
    path, code_path = Path(path), None if code_file is None else Path(code_file)
    stored = stored_in(code_path, Code.load)
    stored_in(None if ticket_file is None else Path(ticket_file), Ticket.load)
    code = stored or Code.random()
    key = code.ticket(Address("127.0.0.1", 0))
    manifest = await asyncio.to_thread(Manifest.of_file, path, block_size, progress=hashing)
    hashed_as = fingerprint(path)
    if not listen and not broker:
        listen = _listener(_PORTS[int.from_bytes(derive(key, "port")[:4]) % len(_PORTS)])
    venue = Venue(listen, advertise, broker, credentials, ticket_file, key)
    logic = coordinator_for(manifest, peers + 1, options, label_of(path))
    async with hosted(venue, peers + 1, logic) as host, AsyncExitStack() as stack:
        if not broker:
            await stack.enter_async_context(announced(host.ticket, host.broker))
        if code_path and not stored_in(code_path, Code.load):
            code.save(code_path)
        yield Share(code, host, venue, path, hashed_as)


def _listener(port: int) -> str:
    """The same port for the same code, if it is free, so that receivers outlast a restart."""
    with suppress(SwapmeetError, InputError):
        return claim(Address("0.0.0.0", port)).endpoint
    return "0.0.0.0:0"
