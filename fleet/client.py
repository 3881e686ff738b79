"""Asking a hub something, and asking again until it answers."""

import asyncio
import secrets
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Literal

from ..protocol import Credentials, InputError, SwapmeetError
from ..protocol.base.checks import check_range
from ..protocol.transport.discovery import find
from ..protocol.transport.event_loop import wait_at_most
from ..protocol.transport.probing import accepts_connections
from ..protocol.wire import topics
from ..protocol.wire.ticket import address_of, issue
from .releases.keys import LocalKey
from .wire.invite import Invite, first_trust, may_search, other_nodes_of, ticket_of
from .wire.link import Link
from .wire.messages import HUB, Catalog, Outcome, Query, Reply, Request, Submission
from .wire.status import FleetStatus

_RETRY_SECONDS = 1.0
POLL_SECONDS = 0.05


class Client:
    def __init__(
        self,
        link: Link,
        run: bytes,
        wake: asyncio.Event,
        failure: asyncio.Future[None],
        patience: float,
    ) -> None:
        self.link, self.patience = link, patience
        self._run, self._wake, self._failure, self._serial = run, wake, failure, 0

    @property
    def is_on_cluster(self) -> bool:
        return len(self.link.transport.nodes) > 1

    async def catalog(self) -> Catalog:
        reply = await self._ask(lambda serial: Request(self._run, serial, Query("catalog")))
        if not isinstance(reply.result, Catalog):
            raise SwapmeetError(reply.result.text if reply.result else "the hub gave no catalog")
        return reply.result

    async def status(self, about: Literal["progress", "status"]) -> FleetStatus:
        reply = await self._ask(lambda serial: Request(self._run, serial, Query(about)))
        if not reply.status:
            raise SwapmeetError("the hub gave no status")
        return reply.status

    async def submit(self, submission: Submission) -> Outcome:
        """Raises if the hub refuses."""
        reply = await self._ask(lambda serial: Request(self._run, serial, None, submission))
        if not isinstance(outcome := reply.result, Outcome):
            raise SwapmeetError("the hub gave no outcome")
        if outcome.kind == "invalid":
            raise InputError(outcome.text)
        if outcome.kind == "failed":
            raise SwapmeetError(f"at the hub: {outcome.text}")
        return outcome

    async def _ask(self, request: Callable[[int], Request]) -> Reply:
        first, heard_at, due_at = self._serial + 1, time.monotonic(), 0.0
        while (now := time.monotonic()) < heard_at + self.patience:
            if self._failure.done():
                self._failure.result()
            if now >= due_at and self.link.is_ready:
                self._serial, due_at = self._serial + 1, now + _RETRY_SECONDS
                self.link.send([(HUB, request(self._serial))])
            self._wake.clear()
            await wait_at_most(self._wake, due_at - now if self.link.is_ready else POLL_SECONDS)
            for reply, _ in self.link.take():
                if isinstance(reply, Reply) and reply.run == self._run and reply.serial >= first:
                    if reply.result or reply.status:
                        return reply
                    first, heard_at = reply.serial + 1, time.monotonic()
                    due_at = heard_at + 2 * POLL_SECONDS
        problem = self.link.problem or "the hub does not answer; is it running?"
        raise SwapmeetError(f"{problem} (gave up after {self.patience:g} s)")


@asynccontextmanager
async def connect(
    invite: Invite, credentials: Credentials | None, patience: float
) -> AsyncIterator[Client]:
    """A hub whose address has changed is looked for on the LAN."""
    check_range("patience in seconds", patience, 1)
    ticket, run, wake = ticket_of(invite), secrets.token_bytes(8), asyncio.Event()
    is_lost = may_search(invite, credentials) and not await accepts_connections(address_of(ticket))
    if is_lost and (found := await find(ticket)):
        ticket = issue(found, ticket)
    trust, listened = first_trust(invite), [topics.inbox(run)]
    link = Link(ticket, credentials, trust, LocalKey(), listened, wake, other_nodes_of(invite))
    async with link.connected() as failure:
        yield Client(link, run, wake, failure, patience)
