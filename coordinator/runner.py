"""Runs the coordinator's logic over MQTT, with the embedded broker unless it is given another."""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..protocol import Credentials, Manifest, Ticket
from ..protocol.base.checks import check_peer_count
from ..protocol.base.files import StrPath, check_writable, is_stream
from ..protocol.errors import InputError, SwapmeetError, VersionError
from ..protocol.transport.endpoint import Endpoint
from ..protocol.transport.mqtt.broker import claim, embedded_broker, from_here
from ..protocol.transport.mqtt.link import first_of
from ..protocol.wire import topics, usage
from ..protocol.wire.address import Address
from ..protocol.wire.messages import Message, Stage, Usage
from ..protocol.wire.ticket import address_of, broker_password, issue
from . import addresses
from .accounts import draw_up
from .logic import Coordinator
from .membership.member import Member
from .options import CoordinatorOptions
from .report import Report
from .states import State

log = logging.getLogger(__name__)

_PROMPT_CONNECTION_SECONDS = 1.0
_PROGRESS_SECONDS = 0.2


@dataclass(frozen=True, kw_only=True)
class MemberProgress:
    name: str
    state: str
    """`scanning`, `waiting`, `exchanging`, `behind`, `finishing`, `complete` or `absent`."""
    rank: int
    sent_packets: int


@dataclass(frozen=True, kw_only=True)
class ExchangeProgress:
    blocks: int
    members: tuple[MemberProgress, ...]
    note: str
    """What the exchange is waiting for, if anything."""


class Exchange:
    """An open exchange, from `open_exchange`. Give its `ticket` to the peers, and `run` it."""

    def __init__(self, ticket: Ticket, session: "_Session") -> None:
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
        return await self._session.run(progress, stop or asyncio.Event())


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
    path = None if ticket_file is None else Path(ticket_file)
    earlier = stored_ticket(path)
    before = earlier and address_of(earlier)
    address = Address.parse(broker) if broker else claim(addresses.listener(listen, before))
    if advertise:
        ticket = issue(addresses.advertised(address, advertise), earlier)
    else:
        ticket = issue(address if broker else addresses.reachable(address, before), earlier)
    session = _Session(
        Coordinator(
            manifest, peers, options or CoordinatorOptions(), Usage(), np.random.default_rng()
        ),
        ticket,
        credentials,
        address if broker else from_here(address),
    )
    async with AsyncExitStack() as stack:
        if not broker:
            await stack.enter_async_context(
                embedded_broker(address, broker_password(ticket), peers)
            )
        await stack.enter_async_context(session.connected())
        if path and ticket != earlier:
            stored_ticket(path)  # Something else may have been put there meanwhile.
            ticket.save(path)
        yield Exchange(ticket, session)


def stored_ticket(path: Path | None) -> Ticket | None:
    """The ticket to resume with, or None if a new one may be written there."""
    if path and not is_stream(path) and path.is_file() and path.stat().st_size:
        return Ticket.load(path)
    if path:
        check_writable(path)
    return None


class _Session:
    def __init__(
        self, logic: Coordinator, ticket: Ticket, credentials: Credentials | None, address: Address
    ) -> None:
        self._logic = logic
        self._endpoint = Endpoint(
            ticket, credentials, topics.COORDINATOR, self._receive, self._wrong_version, address
        )
        self._link = self._endpoint.control
        self._linking: asyncio.Future[None]
        self._versions_seen: set[str] = set()
        logic.usage.traffic = self._endpoint.wire.traffic

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        self._endpoint.subscribe(self._link, frozenset([topics.COORDINATOR]))
        self._linking = asyncio.ensure_future(self._endpoint.run())
        try:
            await first_of(self._until_ready(), asyncio.shield(self._linking))
            yield
        finally:
            self._linking.cancel()
            await asyncio.gather(self._linking, return_exceptions=True)

    async def run(
        self, progress: Callable[[ExchangeProgress], None] | None, stop: asyncio.Event
    ) -> Report:
        await first_of(self._coordinate(progress, stop), asyncio.shield(self._linking))
        await self._endpoint.flush()
        report = await asyncio.to_thread(draw_up, self._logic)
        usage.measure(self._logic.usage)  # Working out the bound is part of its cost.
        report.coordinator.cpu_seconds = round(self._logic.usage.cpu_seconds, 3)
        report.coordinator.peak_memory_bytes = self._logic.usage.peak_memory_bytes
        return report

    async def _until_ready(self) -> None:
        started, patience, told = time.monotonic(), self._logic.options.patience, False
        while not self._link.ready:
            waited, problem = time.monotonic() - started, self._link.problem
            if waited > patience:
                problem = problem or "the broker does not answer"
                raise SwapmeetError(f"{problem}; gave up after {patience:g} s")
            if problem and waited > _PROMPT_CONNECTION_SECONDS and not told:
                log.info("%s; trying for up to %g s", problem, patience)
                told = True
            await self._endpoint.pause(0.1)

    async def _coordinate(
        self, progress: Callable[[ExchangeProgress], None] | None, stop: asyncio.Event
    ) -> None:
        logic, endpoint = self._logic, self._endpoint
        linked_at, shown_at = 0.0, -math.inf
        while logic.state != State.CLOSED:
            if stop.is_set():
                logic.stop()
            seconds = logic.tick(time.monotonic())
            endpoint.wire.max_message_bytes = logic.window.max_message_bytes
            endpoint.post(logic.outbox)
            now, problem = logic.clock.now, self._link.problem
            if not problem:
                linked_at = now
            elif now - linked_at > logic.options.patience and not logic.is_complete:
                raise SwapmeetError(f"{problem}; gave up after {logic.options.patience:g} s")
            is_over = logic.state in (State.CLOSING, State.CLOSED)
            if progress and now - shown_at > (-1 if is_over else _PROGRESS_SECONDS):
                shown_at = math.inf if is_over else now  # Peers that leave now are not "absent".
                members = tuple(_progress_of(member, logic.state) for member in logic.roster)
                blocks = logic.index.manifest.blocks
                note = problem or endpoint.suspicion or logic.note
                progress(ExchangeProgress(blocks=blocks, members=members, note=note))
            if logic.state != State.CLOSED:
                await endpoint.pause(seconds)

    def _receive(self, message: Message) -> None:
        self._logic.receive(message, time.monotonic())

    def _wrong_version(self, error: VersionError) -> None:
        if str(error) not in self._versions_seen:
            self._versions_seen.add(str(error))
            log.warning("a peer cannot join: %s", error)


def _progress_of(member: Member, phase: State) -> MemberProgress:
    state = member.stage.name.lower()
    if member.stage == Stage.TRADING:
        state = "exchanging" if phase != State.GATHERING else "waiting"
    if not member.is_complete and (member.standing.is_benched or not member.is_present):
        state = "behind" if member.is_present else "absent"
    rank = member.status.rank if member.status else 0
    return MemberProgress(
        name=member.name, state=state, rank=rank, sent_packets=member.workload.spent
    )
