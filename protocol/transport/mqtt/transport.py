"""A process's connections to its broker."""

import asyncio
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
_DEAF_SECONDS = 5.0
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
        nodes = (beside.nodes if beside else nodes) or [address_of(ticket)]
        self._route: Route = Route(nodes, credentials or Credentials(), self._password)
        route = self._route
        route.is_mostly_idle = is_mostly_idle
        self._tests_its_node = len(nodes) > 1 and not beside and not is_mostly_idle
        self._guard, self._is_borrowing = guard, bool(beside and route.client_id)
        self._links: dict[Lane, MqttLink] = {}
        self._connections: dict[Lane, Connection]
        if beside and self._is_borrowing:
            self._connections = beside._connections
        elif route.client_id:
            self._connections = dict.fromkeys(Lane, Connection(route, [*Lane]))
        else:
            self._connections = {lane: Connection(route, [lane]) for lane in Lane}

    @property
    def control(self) -> MqttLink:
        return self._links[Lane.CONTROL]

    @property
    def nodes(self) -> list[Address]:
        """The one in use is first."""
        return self._route.nodes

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
            self._keep_hearing(own_topic),
        )

    async def _keep_hearing(self, own_topic: str) -> None:
        await self._find_a_login_that_works(own_topic)
        while self._tests_its_node:
            await self._leave_a_silent_node(own_topic)
        await asyncio.Future()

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
            self._send_echo(own_topic)
            if not await self._hears_within(seconds) and self.control.is_ready:
                failures += 1
                if failures >= len(self._route.logins):
                    seconds *= 2
                    self._dropping = f"the broker passes no messages; {topics.ALLOW_ALL}"
                if len(self._route.logins) > 1:
                    self._route.rotate()
                    self._connections[Lane.CONTROL].restart()
        self._dropping = ""

    async def _leave_a_silent_node(self, own_topic: str) -> None:
        """A cluster that has lost a node may lose a subscription too, and still answer pings.

        An exchange or a device starts anew when it hears nothing, but a hub would wait for good.
        """
        connection = self._connections[Lane.CONTROL]
        await asyncio.sleep(_DEAF_SECONDS)
        if not connection.has_heard.is_set() and self.control.is_ready:
            identity = self._route.identity
            self._send_echo(own_topic)
            is_deaf = not await self._hears_within(_DEAF_SECONDS)
            if is_deaf and self.control.is_ready and identity == self._route.identity:
                connection.restart(keeps_node=False)
        connection.has_heard.clear()

    def _send_echo(self, own_topic: str) -> None:
        self.control.send([(own_topic, b"")])
        self.control.listener.spent(publish_size(own_topic, 0), 0)

    async def _hears_within(self, seconds: float) -> bool:
        has_heard = self._connections[Lane.CONTROL].has_heard
        await wait_at_most(has_heard, seconds)
        return has_heard.is_set()
