"""Starting a hub: its folder, its broker, and its announcement on the LAN."""

import asyncio
import logging
import random
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from ...coordinator import CoordinatorOptions, addresses
from ...coordinator.hosting import HostingOptions
from ...protocol import Credentials, InputError, SwapmeetError
from ...protocol.base.files import StrPath
from ...protocol.base.limits import DEFAULT_MESSAGE_BYTES, MAX_PEERS
from ...protocol.transport.discovery import announced
from ...protocol.transport.event_loop import first_of
from ...protocol.transport.mqtt.broker import claim, embedded_broker, from_here
from ...protocol.transport.probing import accepts_connections
from ...protocol.wire.address import Address
from ...protocol.wire.ticket import address_of, broker_password, issue
from ..limits import MAX_DEVICES
from ..releases.keys import load_public
from ..wire.invite import Invite, cluster_of, first_trust, is_announced, nodes_in, ticket_of
from ..wire.status import FleetStatus
from .folder import HubFolder, invite_for
from .logic import Hub as Logic
from .runner import Runner
from .state import State

log = logging.getLogger(__name__)

_USUAL_LISTENER = ":1883"
_CONNECTIONS = MAX_DEVICES + 8 * MAX_PEERS
_WATCH_SECONDS = 1.0


class Hub:
    """From `open_hub`. Give its `invite` to devices and publishers, and `run` it."""

    def __init__(self, invite: Invite, invite_file: Path, runner: Runner) -> None:
        self.invite, self.invite_file, self._runner = invite, invite_file, runner

    def status(self) -> FleetStatus:
        return self._runner.status()

    async def run(self, *, stop: asyncio.Event | None = None) -> None:
        """Serve the fleet until `stop` is set."""
        await self._runner.run(stop or asyncio.Event())


@asynccontextmanager
async def open_hub(
    folder: StrPath,
    signers: Iterable[StrPath] = (),
    *,
    listen: str | None = None,
    advertise: str | None = None,
    broker: str | Iterable[str] | None = None,
    credentials: Credentials | None = None,
    topic_prefix: str | None = None,
    multicast: bool = False,
    multicast_rate: int | None = None,
    max_message: int = DEFAULT_MESSAGE_BYTES,
) -> AsyncIterator[Hub]:
    """Start the fleet that is kept in `folder`. A new one needs `signers`, which are key files.

    The other arguments are the flags of `swapmeet fleet hub`. `broker` may list a cluster's nodes.
    """
    urls = [broker] if isinstance(broker, str) else list(broker or ())
    nodes = cluster_of(nodes_in(urls))
    if advertise and nodes[1:]:
        raise InputError("--advertise takes one host, so it cannot stand for several brokers")
    broker = str(nodes[0]) if nodes else None
    hosting = HostingOptions(listen, advertise, broker, credentials, None, topic_prefix)
    options = CoordinatorOptions(
        objective="cost",
        multicast=multicast,
        multicast_rate=multicast_rate,
        max_message=max_message,
    )
    place, keys = HubFolder(Path(folder)), list(map(load_public, signers))
    place.check(keys)
    async with AsyncExitStack() as stack:
        stack.enter_context(place.home.locked(f"another hub is already running in {place.path}"))
        earlier = place.load()
        before = earlier and earlier[0]
        address, public = _addresses(hosting, before)
        ticket, key = issue(public, before and ticket_of(before)), place.key(before)
        invite = invite_for(ticket, key, keys, earlier, nodes and cluster_of([public, *nodes[1:]]))
        state = earlier[1] if earlier else State(invite="")
        state.invite = str(invite)
        local = issue(address if broker else from_here(address).under(_prefix(public)), ticket)
        is_multicast = multicast or bool(multicast_rate)
        logic = Logic(
            state, first_trust(invite), key, random.SystemRandom(), multicast=is_multicast
        )
        on_lan = public if address.is_loopback else address  # Multicast may then leave this host.
        runner = Runner(logic, place, invite, key, local, credentials, on_lan, options)
        if not broker:
            await stack.enter_async_context(_kept_broker(address, broker_password(ticket)))
            if not address.is_loopback:
                await stack.enter_async_context(announced(ticket, address, advises=False))
        await stack.enter_async_context(runner.connected(is_new=not earlier))
        place.publish_invite(invite)
        if nodes[1:]:
            await _name_the_unreachable(nodes)
        yield Hub(invite, place.invite_file, runner)


async def _name_the_unreachable(nodes: Sequence[Address]) -> None:
    """Nothing else would show a mistyped one, until the others are dead."""
    answers = await asyncio.gather(*map(accepts_connections, nodes))
    for node in (
        node for node, has_answered in zip(nodes, answers, strict=True) if not has_answered
    ):
        log.warning("cannot reach the node %s; check its address, and that it runs", node.endpoint)


def _prefix(address: Address) -> str | None:
    return address.topic_prefix or None


def _addresses(hosting: HostingOptions, invite: Invite | None) -> tuple[Address, Address]:
    """Where the broker listens or is, and where devices are told that it is."""
    before = invite and address_of(ticket_of(invite))
    if hosting.broker:
        address = public = Address.parse(hosting.broker).under(hosting.topic_prefix)
    else:
        before = before if invite and is_announced(invite) else None
        usual = (before.endpoint if before.is_loopback else ":0") if before else _USUAL_LISTENER
        address = claim(addresses.listener(hosting.listen or usual, before))
        public = address if hosting.advertise else addresses.reachable(address, before)
        if before and public.is_loopback and not address.is_loopback:  # The network is not up yet.
            public = Address(before.host, address.port)
    if hosting.advertise:
        public = addresses.advertised(public, hosting.advertise)
    earlier_prefix = invite and _prefix(address_of(ticket_of(invite)))
    prefix = hosting.topic_prefix or _prefix(public) or earlier_prefix
    return address.under(prefix), public.under(prefix)


@asynccontextmanager
async def _kept_broker(address: Address, password: str) -> AsyncIterator[None]:
    """The embedded broker, started again whenever it dies."""
    has_started = asyncio.Event()

    async def keep() -> None:
        while True:
            try:
                async with embedded_broker(address, password, 2, _CONNECTIONS) as child:
                    has_started.set()
                    while child.poll() is None:
                        await asyncio.sleep(_WATCH_SECONDS)
                log.warning("the embedded broker has died; starting it again")
            except SwapmeetError:
                if not has_started.is_set():
                    raise
                await asyncio.sleep(_WATCH_SECONDS)

    keeping = asyncio.ensure_future(keep())
    try:
        await first_of(asyncio.shield(keeping), has_started.wait())
        yield
    finally:
        keeping.cancel()
        await asyncio.gather(keeping, return_exceptions=True)
