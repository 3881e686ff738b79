"""A coordinator and a read-only peer, found by a code."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from typing import BinaryIO

from ..coordinator import CoordinatorOptions, Exchange, ExchangeProgress, ExchangeStatus, Report
from ..coordinator.addresses import listener_for
from ..coordinator.hosting import Host, HostingOptions, hosted
from ..coordinator.runner import coordinator_for
from ..protocol import Credentials, Ticket
from ..protocol.base.checks import check_range
from ..protocol.base.files import StrPath, stored_in
from ..protocol.base.limits import MAX_PEERS
from ..protocol.content.changes import ChangeDetector
from ..protocol.content.manifest import hash_path
from ..protocol.transport.discovery import announced
from ..protocol.transport.event_loop import first_of
from ..protocol.wire.address import Address, check_topic_prefix
from ..protocol.wire.code import Code
from ..protocol.wire.labels import label_of
from ..protocol.wire.ticket import address_of
from .preparing import Spooling, prepared
from .serving import Server


class Share:
    """From `open_share`. Give receivers its `code`, and its `address` if they cannot find it."""

    def __init__(self, code: Code, host: Host, server: Server, *, can_resume: bool) -> None:
        address = address_of(host.ticket)
        self.code, self.ticket = str(code), host.ticket
        is_plain = address == Address(address.host, address.port)
        self.address = address.endpoint if is_plain else str(address)
        self._exchange, self._server, self._can_resume = Exchange(host), server, can_resume

    def status(self) -> ExchangeStatus:
        return self._exchange.status()

    async def run(
        self,
        *,
        progress: Callable[[ExchangeProgress], None] | None = None,
        stop: asyncio.Event | None = None,
    ) -> Report:
        """As `Exchange.run`. In the report, this side is the peer named `sender`.

        Raises `SwapmeetError` if a file changes before every receiver has it.
        """
        stop, stopping = stop or asyncio.Event(), asyncio.Event()

        async def pass_on_stop() -> None:
            await stop.wait()
            if not self._can_resume:
                self._server.withdraw()
            stopping.set()
            await asyncio.Future()

        running = asyncio.ensure_future(self._exchange.run(progress=progress, stop=stopping))
        await first_of(running, self._server.run(), pass_on_stop())
        self._server.conclude(report := running.result())
        return report


@asynccontextmanager
async def open_share(
    path: StrPath | BinaryIO,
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
    topic_prefix: str | None = None,
    hashing: Callable[[int, int], None] | None = None,
    exclude: Iterable[str] = (),
    decompress: bool = False,
    spooling: Spooling | None = None,
) -> AsyncIterator[Share]:
    """Offer a file, a folder, a device or a stream to that many receivers, on every interface.

    An existing `code_file` resumes its exchange. `hashing` is told the bytes done and in all.
    `spooling` is told the bytes so far, and with `decompress` the share of the file that is read.
    `exclude` is as for `Manifest.of_file`, and the rest is as for `open_exchange`.
    """
    check_range("the number of receivers", peers, 1, MAX_PEERS - 1)
    check_topic_prefix(topic_prefix)
    code = stored_in(code_file, Code.load) or Code.random()
    stored_in(ticket_file, Ticket.load)
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        path = await enter(prepared(path, decompress=decompress, spooling=spooling))
        manifest, snapshot = await asyncio.to_thread(hash_path, path, block_size, hashing, exclude)
        if not listen and not broker:
            listen = listener_for(code, is_stored=bool(code_file))
        hosting = HostingOptions(
            listen, advertise, broker, credentials, ticket_file, topic_prefix, code
        )
        logic = coordinator_for(manifest, peers + 1, options, label_of(path))
        host = await enter(hosted(hosting, peers + 1, logic))
        if not broker:
            await enter(announced(host.ticket, host.broker))
        if code_file and not stored_in(code_file, Code.load):
            code.save(code_file)
        server = Server(path, ChangeDetector(manifest, snapshot), peers, host, credentials)
        yield Share(code, host, server, can_resume=bool(code_file))
