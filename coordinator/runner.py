"""Runs the coordinator over MQTT, with the embedded broker unless it is given another."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..protocol import Credentials, Manifest, Ticket
from ..protocol.base.checks import check_peer_count
from ..protocol.base.files import StrPath, check_writable, is_stream
from ..protocol.errors import InputError, SwapmeetError
from ..protocol.transport.event_loop import LoopDriver, every, first_of
from ..protocol.transport.mqtt.broker import claim, embedded_broker, from_here
from ..protocol.transport.sockets import SocketTransport
from ..protocol.wire import topics, usage
from ..protocol.wire.address import Address
from ..protocol.wire.frames import Wire
from ..protocol.wire.messages import Usage
from ..protocol.wire.ticket import address_of, broker_password, issue
from . import addresses
from .accounts import draw_up
from .logic import Coordinator
from .node import CoordinatorNode
from .options import CoordinatorOptions
from .progress import ExchangeProgress, progress_of
from .report import Report

log = logging.getLogger(__name__)

_PROMPT_CONNECTION_SECONDS = 1.0
_PROGRESS_SECONDS = 0.2

IS_ONE_HOST = ContextVar("is_one_host", default=False)
"""Set by a swarm, whose multicast stays on this host wherever its broker is."""


@dataclass
class _Session:
    node: CoordinatorNode
    driver: LoopDriver
    transport: SocketTransport
    connection: asyncio.Future[None]


class Exchange:
    """An open exchange, from `open_exchange`. Give its `ticket` to the peers, and `run` it."""

    def __init__(self, ticket: Ticket, session: _Session) -> None:
        self.ticket = ticket
        self._session = session

    async def run(
        self,
        *,
        progress: Callable[[ExchangeProgress], None] | None = None,
        stop: asyncio.Event | None = None,
    ) -> Report:
        """Coordinate until the exchange closes. The report says whether all peers are `complete`.

        Setting `stop` ends it early; unless all are complete, they will wait for a restart.
        """
        session, node = self._session, self._session.node

        def show() -> None:
            if progress:
                problem = node.control.problem or session.transport.suspicion
                progress(progress_of(node.logic, problem))

        async def heed_stop() -> None:
            await (stop or asyncio.Event()).wait()
            node.stop()
            await asyncio.Future()

        session.driver.start(node)
        try:
            await first_of(
                session.driver.finish(),
                asyncio.shield(session.connection),
                every(_PROGRESS_SECONDS, show),
                heed_stop(),
            )
        finally:
            node.halt()
        show()
        await session.transport.flush()
        report = await asyncio.to_thread(draw_up, node.logic)
        usage.measure(used := node.logic.usage)  # Working out the bound is part of its cost.
        report.coordinator.cpu_seconds = round(used.cpu_seconds, 3)
        report.coordinator.peak_memory_bytes = used.peak_memory_bytes
        return report


@asynccontextmanager
async def open_exchange(
    manifest: Manifest,
    peers: int,
    options: CoordinatorOptions | None = None,
    *,
    listen: str | None = None,
    advertise: str | None = None,
    broker: str | None = None,
    credentials: Credentials | None = None,
    ticket_file: StrPath | None = None,
) -> AsyncIterator[Exchange]:
    """Start or reach a broker, for an exchange that begins once `peers` have advertised.

    `listen` is the embedded broker's `HOST:PORT`, by default a free loopback port; `broker` is
    the URL of another. `advertise` is the host to put in the ticket. An existing `ticket_file`
    resumes its exchange.
    """
    check_peer_count(peers)
    if listen and broker:
        raise InputError("give --listen or --broker, not both")
    if not broker and credentials not in (None, Credentials()):
        raise InputError("a user name or certificates need --broker")
    options = options or CoordinatorOptions()
    path = None if ticket_file is None else Path(ticket_file)
    earlier = stored_ticket(path)
    before = earlier and address_of(earlier)
    address = Address.parse(broker) if broker else claim(addresses.listener(listen, before))
    if advertise:
        ticket = issue(addresses.advertised(address, advertise), earlier)
    else:
        ticket = issue(address if broker else addresses.reachable(address, before), earlier)
    driver, wire = LoopDriver(), Wire(ticket)
    transport = SocketTransport(
        ticket, credentials, driver.guard, address if broker else from_here(address)
    )
    ttl = 0 if address_of(ticket).is_loopback or IS_ONE_HOST.get() else 1
    logic = Coordinator(manifest, peers, options, Usage(wire.traffic), np.random.default_rng(), ttl)
    node = CoordinatorNode(logic, wire, transport, driver)
    async with AsyncExitStack() as stack:
        stack.callback(driver.silence)
        if not broker:
            await stack.enter_async_context(
                embedded_broker(address, broker_password(ticket), peers)
            )
        own_topic = wire.prefix + topics.COORDINATOR
        connection = await stack.enter_async_context(transport.connected(own_topic))
        await first_of(_until_ready(transport, options.patience), asyncio.shield(connection))
        if path and ticket != earlier:
            stored_ticket(path)  # Something else may have been put there meanwhile.
            ticket.save(path)
        yield Exchange(ticket, _Session(node, driver, transport, connection))


def stored_ticket(path: Path | None) -> Ticket | None:
    """The ticket to resume with, or None if a new one may be written there."""
    if path and not is_stream(path) and path.is_file() and path.stat().st_size:
        return Ticket.load(path)
    if path:
        check_writable(path)
    return None


async def _until_ready(transport: SocketTransport, patience_seconds: float) -> None:
    started, has_told = time.monotonic(), False
    while not transport.control.is_ready:
        waited, problem = time.monotonic() - started, transport.control.problem
        if waited > patience_seconds:
            problem = problem or "the broker does not answer"
            raise SwapmeetError(f"{problem}; gave up after {patience_seconds:g} s")
        if problem and waited > _PROMPT_CONNECTION_SECONDS and not has_told:
            log.info("%s; trying for up to %g s", problem, patience_seconds)
            has_told = True
        await asyncio.sleep(0.1 if has_told else 0.005)
