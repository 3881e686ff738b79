"""A process's connections to its broker."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress

from ...wire import topics
from ...wire.address import Address
from ...wire.credentials import Credentials
from ...wire.sizes import publish_size
from ...wire.ticket import Ticket, address_of, broker_password
from ..event_loop import first_of, wait_at_most
from ..interface import Lane, Listener
from .connection import Connection
from .link import MqttLink
from .route import Route

_ECHO_SECONDS = 1.0
_FLUSH_SECONDS = 1.0


class MqttTransport:
    """Open its links, and then keep them up with `connected`.

    Each lane has a connection of its own, unless a client id allows only one. That one is then
    borrowed from the transport that this is `beside`, if another in this process has it already.
    The embedded broker's password is also that transport's, since one broker may serve many keys.
    So are the `nodes` of a cluster, which stand for the ticket's address.
    """

    def __init__(
        self,
        ticket: Ticket,
        credentials: Credentials | None,
        guard: Callable[..., None],
        beside: "MqttTransport | None" = None,
        *,
        is_mostly_idle: bool = False,
        nodes: Sequence[Address] = (),
    ) -> None:
        self._dropping = ""
        """Set while the broker seems to drop all that this process sends or should get."""
        self._password: str = beside._password if beside else broker_password(ticket)
        nodes = (beside._route.nodes if beside else nodes) or [address_of(ticket)]
        self._route: Route = Route(nodes, credentials or Credentials(), self._password)
        route = self._route
        route.is_mostly_idle = is_mostly_idle
        self._guard, self._is_borrowing = guard, bool(beside and route.client_id)
        self._links: dict[Lane, MqttLink] = {}
        self._connections: dict[Lane, Connection]
        if beside and self._is_borrowing:
            self._connections = beside._connections
        elif route.client_id:
            self._connections = dict.fromkeys(Lane, Connection(route, route.client_id, [*Lane]))
        else:
            identity = f"swapmeet{secrets.token_hex(7)}"
            self._connections = {
                lane: Connection(route, identity + lane.name[0].lower(), [lane]) for lane in Lane
            }

    @property
    def control(self) -> MqttLink:
        return self._links[Lane.CONTROL]

    @property
    def suspicion(self) -> str:
        """What seems to be wrong, though the connection is up."""
        return self._route.lost if self._connections[Lane.CONTROL].is_unanswered else self._dropping

    @property
    def local_host(self) -> str:
        """The address from which the broker is reached."""
        return self._connections[Lane.CONTROL].local_host

    def segments(self) -> int:
        """A borrowed connection's are its owner's to count."""
        connections = () if self._is_borrowing else set(self._connections.values())
        return sum(connection.segments for connection in connections)

    def open(self, lane: Lane, listener: Listener) -> MqttLink:
        self._links[lane] = self._connections[lane].open(lane, listener, self._guard)
        return self._links[lane]

    @asynccontextmanager
    async def connected(self, own_topic: str) -> AsyncIterator[asyncio.Future[None]]:
        """Gives a future that fails if the broker never lets us in. Shield it when waiting."""
        running = (
            asyncio.Future() if self._is_borrowing else asyncio.ensure_future(self._run(own_topic))
        )
        try:
            yield running
        finally:
            running.cancel()
            await asyncio.gather(running, return_exceptions=True)
            for lane, link in self._links.items():
                self._connections[lane].close(link)

    async def flush(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_FLUSH_SECONDS):
                while self.control.problem is None and not self.control.is_idle:
                    await asyncio.sleep(0.002)

    async def _run(self, own_topic: str) -> None:
        await first_of(
            *(connection.run() for connection in {self._connections[lane] for lane in self._links}),
            self._reconnect_together(),
            self._find_a_login_that_works(own_topic),
        )

    async def _reconnect_together(self) -> None:
        """Only the connection for control notices that it is dead, or tries another login."""
        control, data = self._connections[Lane.CONTROL], self._connections[Lane.DATA]
        await control.connected.wait()
        while True:
            control.connected.clear()
            await control.connected.wait()
            if data is not control:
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
            self.control.listener.spent(publish_size(own_topic, 0), 0)
            if not await self._hears_within(seconds) and self.control.is_ready:
                failures += 1
                if failures >= len(self._route.logins):
                    seconds *= 2
                    self._dropping = f"the broker passes no messages; {topics.ALLOW_ALL}"
                if len(self._route.logins) > 1:
                    self._route.rotate()
                    self._connections[Lane.CONTROL].restart()
        self._dropping = ""
        await asyncio.Future()

    async def _hears_within(self, seconds: float) -> bool:
        has_heard = self._connections[Lane.CONTROL].has_heard
        await wait_at_most(has_heard, seconds)
        return has_heard.is_set()
