"""A process's connections to its broker."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from ...wire import topics
from ...wire.address import Address, Credentials
from ...wire.sizes import publish_size
from ...wire.ticket import Ticket, address_of, broker_password
from ..event_loop import first_of
from ..interface import Lane, Listener
from .link import MqttLink
from .route import Route

_ECHO_SECONDS = 1.0
_FLUSH_SECONDS = 1.0


class MqttTransport:
    """Open its links, and then keep them up with `connected`."""

    def __init__(
        self,
        ticket: Ticket,
        credentials: Credentials | None,
        guard: Callable[..., None],
        address: Address | None = None,
    ) -> None:
        self.suspicion = ""
        """Set while the broker seems to drop all that this process sends or should get."""
        self._route = Route(
            address or address_of(ticket), credentials or Credentials(), broker_password(ticket)
        )
        self._identity, self._guard = f"swapmeet{secrets.token_hex(7)}", guard
        self._links: dict[Lane, MqttLink] = {}
        self._listener: Listener

    @property
    def control(self) -> MqttLink:
        return self._links[Lane.CONTROL]

    def open(self, lane: Lane, listener: Listener) -> MqttLink:
        identifier, self._listener = self._identity + lane.name[0].lower(), listener
        self._links[lane] = MqttLink(self._route, lane, identifier, listener, self._guard)
        return self._links[lane]

    @asynccontextmanager
    async def connected(self, own_topic: str) -> AsyncIterator[asyncio.Future[None]]:
        """Gives a future that fails if the broker never lets us in. Shield it when waiting."""
        running = asyncio.ensure_future(
            first_of(
                *(link.run() for link in self._links.values()),
                self._reconnect_together(),
                self._find_a_login_that_works(own_topic),
            )
        )
        try:
            yield running
        finally:
            running.cancel()
            await asyncio.gather(running, return_exceptions=True)

    async def flush(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_FLUSH_SECONDS):
                while self.control.problem is None and not self.control.is_idle:
                    await asyncio.sleep(0.002)

    async def _reconnect_together(self) -> None:
        """Only the control link notices a dead connection, or tries another login."""
        await self.control.connected.wait()
        while True:
            self.control.connected.clear()
            await self.control.connected.wait()
            if data := self._links.get(Lane.DATA):
                data.restart()

    async def _find_a_login_that_works(self, own_topic: str) -> None:
        """A broker that checks no passwords admits any user, and then gives it no rights.

        So while nothing is heard, send an empty message to this process itself. If even that is
        lost, try the other login. A user's own login may have fewer rights, and is not tested.
        """
        seconds, failures = _ECHO_SECONDS, 0
        while self._route.is_guess and not await self._hears_within(_ECHO_SECONDS):
            if not self.control.is_ready:
                continue
            self.control.send([(own_topic, b"")])
            self._listener.spent(publish_size(own_topic, 0), 0)
            if not await self._hears_within(seconds) and self.control.is_ready:
                failures += 1
                if failures >= len(self._route.logins):
                    seconds *= 2
                    self.suspicion = f"the broker passes no messages; {topics.ALLOW_ALL}"
                if len(self._route.logins) > 1:
                    self._route.rotate()
                    self.control.restart()
        self.suspicion = ""
        await asyncio.Future()

    async def _hears_within(self, seconds: float) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self.control.has_heard.wait()
        return self.control.has_heard.is_set()
