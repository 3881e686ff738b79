"""One MQTT connection that is kept up, for the links that it carries."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Collection
from itertools import compress

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from ...errors import SwapmeetError
from ...wire.sizes import packet_size
from ..event_loop import first_of
from ..interface import Lane, Listener
from .client import Client, honour_cancellation
from .filters import Filters
from .link import MqttLink
from .outbox import Outbox
from .packets import ProtocolError
from .pings import Pinger
from .route import HungUpError, Login, Route, SubscriptionError
from .takeover import Takeovers

log = logging.getLogger(__name__)

_FIRST_RETRY_SECONDS = 0.1
_FIXED_ID_RETRY_SECONDS = 1.0  # AWS IoT lets an id connect once a second.
_LONGEST_RETRY_SECONDS = 2.0
_FILTERS_PER_REQUEST = 8  # The least that common brokers take.
_KEEPALIVE_SECONDS = 10
# Pings queue behind data, so with only that it asks for as long as the broker allows.
_LONGER_KEEPALIVES_SECONDS = (600, 120, 60, 30)
_IDLE_KEEPALIVES_SECONDS = (60, 30)


class Connection:
    """Arriving frames are handed straight on, so none is ever queued."""

    def __init__(self, route: Route, lanes: Collection[Lane]) -> None:
        self.local_host = "127.0.0.1"
        self.connected = asyncio.Event()
        """Set on each new connection, for the owner to clear."""
        self.has_heard = asyncio.Event()
        self._route = route
        self._problem: str | None = f"no answer from {route.broker}"
        self._outboxes = {lane: Outbox() for lane in lanes}
        self._has_control, self._has_data = Lane.CONTROL in lanes, Lane.DATA in lanes
        for_control = _IDLE_KEEPALIVES_SECONDS * route.is_mostly_idle
        longer = for_control if self._has_control else _LONGER_KEEPALIVES_SECONDS
        self._keepalives = [*longer, _KEEPALIVE_SECONDS]
        self._client: Client | None = None
        """The latest that has connected."""
        self._earlier_segments = 0
        self._links: list[MqttLink] = []
        self._readers: Filters[MqttLink] = Filters()
        self._pinger = Pinger()
        self._wanted_changed = asyncio.Event()
        self._restart, self._keeps_node = asyncio.Event(), False

    @property
    def _identifier(self) -> str:
        return self._route.client_id or self._route.identity + ("c" if self._has_control else "d")

    @property
    def is_unanswered(self) -> bool:
        """Not even a ping comes back. Only a connection for control can tell."""
        return bool(self._client and self._pinger.is_unanswered(self._client))

    @property
    def segments(self) -> int:
        return self._earlier_segments + (self._client.segments() if self._client else 0)

    def open(self, lane: Lane, listener: Listener, guard: Callable[..., None]) -> MqttLink:
        prefix, outbox = self._route.address.topic_prefix, self._outboxes[lane]
        link = MqttLink(listener, guard, prefix, outbox, self._pinger, self._wanted_changed)
        link.problem = self._problem
        self._links.append(link)
        return link

    def close(self, link: MqttLink) -> None:
        self._links.remove(link)
        self._readers = self._readers_now()
        self._wanted_changed.set()

    def restart(self, *, keeps_node: bool = True) -> None:
        self._keeps_node = keeps_node
        self._restart.set()

    async def run(self) -> None:
        """Reconnect until cancelled. Raises `SwapmeetError` if the broker will never let us in."""
        route, takeovers = self._route, Takeovers(self._route)
        first_seconds = _FIXED_ID_RETRY_SECONDS if route.client_id else _FIRST_RETRY_SECONDS
        retry_seconds = first_seconds
        while True:
            started, login, was_closed = time.monotonic(), route.logins[0], False
            node, problem = route.address, f"lost the connection to {route.broker}"
            try:
                was_closed = await self._serve(login)
                problem = route.lost if self.is_unanswered else problem
            except ProtocolError as error:
                problem = (
                    f"{route.broker} sent {error}; check that the port is for MQTT 3.1.1, and "
                    "whether it needs mqtt://, mqtts://, ws:// or wss://"
                )
            except (aiomqtt.MqttError, HungUpError, SubscriptionError) as error:
                problem = self._shorten_keepalive(error) or route.diagnose(error, login)
            lasted_seconds = time.monotonic() - started
            log.debug("%s", problem)
            if not (self._restart.is_set() and self._keeps_node):
                route.leave(node)
            self._restart.clear()
            self._set_problem(problem)
            honour_cancellation()
            if self._has_control:  # One for data alone is also closed for too large a message.
                largest_bytes = self._client.largest_unconfirmed_bytes if self._client else 0
                takeovers.note(lasted_seconds if was_closed else None, largest_bytes)
            if lasted_seconds > _LONGEST_RETRY_SECONDS:
                retry_seconds = first_seconds
            await asyncio.sleep(max(retry_seconds / len(route.nodes), first_seconds))
            retry_seconds = min(2 * retry_seconds, _LONGEST_RETRY_SECONDS)

    def _set_problem(self, problem: str | None) -> None:
        self._problem = problem
        for link in self._links:
            link.problem, link.subscribed = problem, frozenset()
            link.listener.changed()

    def _shorten_keepalive(self, error: Exception) -> str | None:
        """Later Mosquittos refuse a keep-alive above `max_keepalive` as a bad client id."""
        if not (isinstance(error, MqttConnectError) and error.rc == "Client identifier not valid"):
            return None
        problem = f"{self._route.broker} refused the connection ({error.rc})"
        if len(self._keepalives) == 1:
            origin = "" if self._route.client_id else ", which without --client-id is new each run,"
            raise SwapmeetError(
                f"{problem}; it must allow the client id {self._identifier}{origin} and a "
                f"keep-alive of {self._keepalives[0]} s"
            )
        del self._keepalives[0]
        return problem

    async def _serve(self, login: Login) -> bool:
        """One connection, from its start until it is lost. Returns whether the broker closed it."""
        route, keepalive = self._route, self._keepalives[0]
        client = Client(
            route.address, login, route.tls, self._identifier, keepalive, self._deliver, self._spent
        )
        try:
            await self._connect(client, login)
            self._earlier_segments = self.segments
            self.local_host, self._client, route.was_reached = client.local_host(), client, True
            self._set_problem(None)
            self.connected.set()
            self._restart.clear()
            try:
                await first_of(*self._tasks(client))
            except aiomqtt.MqttError:
                _raise_violation(client)
                return True
            return False
        finally:
            await client.close()

    def _tasks(self, client: Client) -> list[Awaitable[object]]:
        is_shared = self._has_control and self._has_data
        tasks: list[Awaitable[object]] = [
            anext(client.messages),  # None comes this way, but a disconnection does.
            self._restart.wait(),
            self._keep_subscribed(client),
            self._pinger.keep_alive(client, self._keepalives[0]),
        ]
        if self._has_control:
            tasks.append(self._pinger.gone_quiet(client))
        return tasks + [
            outbox.publish(client, self._drained, gives_way=is_shared and lane == Lane.DATA)
            for lane, outbox in self._outboxes.items()
        ]

    async def _connect(self, client: Client, login: Login) -> None:
        async def notice_hang_up() -> None:
            await client.hung_up()
            _raise_violation(client)
            raise HungUpError

        await first_of(client.__aenter__(), notice_hang_up())
        self._spent(packet_size(10, filter(None, [self._identifier, *login])), 4)
        self._spent(packet_size(0), 0)  # The DISCONNECT, which will follow the last report.

    def _deliver(self, topic: str, payload: bytes | memoryview) -> None:
        self.has_heard.set()
        for link in self._links if len(self._links) == 1 else self._readers.match(topic):
            link.deliver(topic, payload)

    def _drained(self, outbox: Outbox) -> None:
        for link in self._links:
            if link.outbox is outbox:
                link.listener.drained()

    def _spent(self, sent_bytes: int, received_bytes: int) -> None:
        self._links[0].listener.spent(sent_bytes, received_bytes)

    def _readers_now(self) -> Filters[MqttLink]:
        readers: Filters[MqttLink] = Filters()
        for link in self._links:
            for pattern in link.at_broker(link.wanted | link.subscribed):
                readers.add(pattern, link)
        return readers

    async def _keep_subscribed(self, client: Client) -> None:
        held: set[str] = set()
        while True:
            self._wanted_changed.clear()
            self._readers = self._readers_now()
            by_link = {link: link.wanted for link in self._links}
            wanted = {pattern for link in by_link for pattern in link.at_broker(link.wanted)}
            await asyncio.gather(
                *(self._join(client, some) for some in _batches(wanted - held)),
                *(self._leave(client, some) for some in _batches(held - wanted)),
            )
            held = wanted
            for link, subscribed in by_link.items():
                link.subscribed = subscribed
                link.listener.changed()
            await self._wanted_changed.wait()

    async def _join(self, client: Client, filters: list[str]) -> None:
        answers = await client.subscribe([(topic, 0) for topic in filters], timeout=math.inf)
        self._spent(packet_size(2 + len(filters), filters), packet_size(2 + len(filters)))
        if refused := list(compress(filters, (getattr(a, "is_failure", False) for a in answers))):
            raise SubscriptionError(*refused)

    async def _leave(self, client: Client, filters: list[str]) -> None:
        await client.unsubscribe(filters, timeout=math.inf)
        self._spent(packet_size(2, filters), 4)


def _raise_violation(client: Client) -> None:
    if client.violation:
        raise ProtocolError(client.violation)


def _batches(filters: set[str]) -> list[list[str]]:
    ordered = sorted(filters)
    starts = range(0, len(ordered), _FILTERS_PER_REQUEST)
    return [ordered[start : start + _FILTERS_PER_REQUEST] for start in starts]
