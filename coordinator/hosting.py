"""A coordinator's broker, ticket and connection, whatever logic runs on them."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from ..protocol import Credentials, Ticket
from ..protocol.base.files import StrPath, stored_in
from ..protocol.errors import InputError, SwapmeetError
from ..protocol.transport.event_loop import LoopDriver, every, first_of
from ..protocol.transport.mqtt.broker import claim, embedded_broker, from_here
from ..protocol.transport.sockets import SocketTransport
from ..protocol.wire import topics
from ..protocol.wire.address import Address, check_topic_prefix
from ..protocol.wire.credentials import has_login
from ..protocol.wire.frames import Wire
from ..protocol.wire.ticket import Keyed, address_of, broker_password, issue
from . import addresses
from .logic import Coordinator
from .merging.logic import Merger
from .node import CoordinatorNode
from .progress import ExchangeProgress, progress_of

log = logging.getLogger(__name__)

_PROMPT_CONNECTION_SECONDS = 1.0
_PROGRESS_SECONDS = 0.2

Show = Callable[[ExchangeProgress], None]


@dataclass(frozen=True)
class HostingOptions:
    """Where an exchange is to be, as `open_exchange` documents it."""

    listen: str | None = None
    advertise: str | None = None
    broker: str | None = None
    credentials: Credentials | None = None
    ticket_file: StrPath | None = None
    topic_prefix: str | None = None
    key_of: Keyed | None = None
    """A code whose key to use, in place of a stored or a new one."""

    def __post_init__(self) -> None:
        if self.listen and self.broker:
            raise InputError("give --listen or --broker, not both")
        if not self.broker and has_login(self.credentials):
            raise InputError("a user name or certificates need --broker")
        check_topic_prefix(self.topic_prefix)


@dataclass
class Host:
    ticket: Ticket
    local_ticket: Ticket
    """With the address at which this machine reaches the broker."""
    broker: Address
    """Where the broker listens, or is."""
    node: CoordinatorNode
    driver: LoopDriver
    transport: SocketTransport
    connection: asyncio.Future[None]

    @property
    def problem(self) -> str:
        return self.node.control.problem or self.transport.suspicion

    async def run(self, progress: Show | None, stop: asyncio.Event | None) -> None:
        """Until the node's logic has closed."""
        node = self.node

        def show() -> None:
            if progress:
                progress(progress_of(node.logic, self.problem))

        async def heed_stop() -> None:
            await (stop or asyncio.Event()).wait()
            node.stop()
            await asyncio.Future()

        self.driver.start(node)
        try:
            await first_of(
                self.driver.finish(),
                asyncio.shield(self.connection),
                every(_PROGRESS_SECONDS, show),
                heed_stop(),
            )
        finally:
            node.halt()
        show()
        logic = node.logic
        if isinstance(logic, Coordinator) and logic.window.channel and not logic.is_guess_wrong:
            logic.window.channel.diagnosis.conclude()
        await self.transport.flush()


@asynccontextmanager
async def hosted(
    hosting: HostingOptions, peers: int, first_logic: Callable[[Wire], Coordinator | Merger]
) -> AsyncIterator[Host]:
    broker, path = hosting.broker, hosting.ticket_file
    stored = stored_in(path, Ticket.load)
    before = stored and address_of(stored)
    if before and hosting.key_of and issue(before, hosting.key_of) != stored:
        before = None  # It is the ticket of another code.
    async with AsyncExitStack() as stack:
        address = Address.parse(broker) if broker else _listener(hosting, before, stack)
        if hosting.advertise:
            public = addresses.advertised(address, hosting.advertise)
        else:
            public = address if broker else addresses.reachable(address, before)
        ticket = issue(public.under(prefix := hosting.topic_prefix), hosting.key_of or stored)
        local = issue((address if broker else from_here(address)).under(prefix), ticket)
        # A loopback address would keep multicast on this host, even once it has joined a LAN.
        wire = Wire(issue(address.under(prefix), ticket) if public.is_loopback else ticket)
        driver = LoopDriver()
        transport = SocketTransport(local, hosting.credentials, driver.guard)
        node = CoordinatorNode(first_logic(wire), wire, transport, driver)
        stack.callback(driver.silence)
        if not broker:
            await stack.enter_async_context(
                embedded_broker(address, broker_password(ticket), peers)
            )
        connection = await _connect(node, transport, stack)
        if path and ticket != stored:
            stored_in(path, Ticket.load)  # Something else may have been put there meanwhile.
            ticket.save(path)
        yield Host(ticket, local, address, node, driver, transport, connection)


@asynccontextmanager
async def hosted_beside(
    beside: SocketTransport,
    local: Ticket,
    broker: Address,
    credentials: Credentials | None,
    first_logic: Callable[[Wire], Coordinator],
) -> AsyncIterator[Host]:
    """On a broker that this process uses already. `broker` is where that listens, or is."""
    async with AsyncExitStack() as stack:
        wire, driver = Wire(issue(broker, local)), LoopDriver()
        transport = SocketTransport(local, credentials, driver.guard, beside)
        node = CoordinatorNode(await asyncio.to_thread(first_logic, wire), wire, transport, driver)
        stack.callback(driver.silence)
        connection = await _connect(node, transport, stack)
        yield Host(local, local, broker, node, driver, transport, connection)


async def _connect(
    node: CoordinatorNode, transport: SocketTransport, stack: AsyncExitStack
) -> asyncio.Future[None]:
    own_topic, patience = node.wire.prefix + topics.COORDINATOR, node.logic.options.patience
    connection = await stack.enter_async_context(transport.connected(own_topic))
    await first_of(_until_ready(transport, patience), asyncio.shield(connection))
    return connection


def _listener(hosting: HostingOptions, earlier: Address | None, stack: AsyncExitStack) -> Address:
    wanted = addresses.listener(hosting.listen, earlier)
    if hosting.key_of and not wanted.port:
        return stack.enter_context(addresses.reserved_send_port(wanted.host))
    return claim(wanted)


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
