"""Coordinating an exchange of a release that is here. A device loads this only if it must."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import replace

from ..coordinator import CoordinatorOptions, Exchange, ExchangeProgress, Report
from ..coordinator.hosting import hosted_beside
from ..coordinator.runner import coordinator_for
from ..protocol import Manifest
from ..protocol.transport.event_loop import first_of
from ..protocol.wire.address import Address
from ..protocol.wire.ticket import address_of
from .transfers import PATIENCE_SECONDS, ticket_for
from .wire.link import Access

# A slow device first has to start its worker. Whoever comes later still joins, at some cost.
_GATHER_SECONDS = 8.0


async def offer(
    link: Access,
    key: bytes,
    manifest: Manifest,
    peers: int,
    serve: Callable[[], Awaitable[None]],
    options: CoordinatorOptions | None = None,
    *,
    broker: Address | None = None,
    distant: str | None = None,
    progress: Callable[[ExchangeProgress], None] | None = None,
) -> Report:
    """`serve` runs this side's own peer. `broker` is where an embedded one listens.

    `distant` is that peer's name, if the others are one site.
    """

    async def keep_serving() -> None:
        await serve()
        await asyncio.Future()

    wait = max(_GATHER_SECONDS, peers / 4)
    options = replace(options or CoordinatorOptions(), wait=wait, patience=PATIENCE_SECONDS)
    ticket = ticket_for(link, key)
    logic = coordinator_for(manifest, peers, options, distant=distant)
    broker = broker or address_of(ticket)
    async with hosted_beside(link.transport, ticket, broker, link.credentials, logic) as host:
        running = asyncio.ensure_future(Exchange(host).run(progress=progress))
        await first_of(running, keep_serving())
        return running.result()
