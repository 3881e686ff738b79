"""One MQTT connection that is kept up: subscribed to what is wanted, publishing what is given."""

import asyncio
import logging
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import compress

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from ...errors import SwapmeetError
from ...wire.sizes import packet_size
from ..event_loop import first_of
from ..interface import Frame, Lane, Listener
from .client import Client
from .route import HungUpError, Login, Route, SubscriptionError

log = logging.getLogger(__name__)

_FIRST_RETRY_SECONDS = 0.1
_LONGEST_RETRY_SECONDS = 2.0
_PROBE_SECONDS = 0.5
_BACKLOG_SECONDS = 1.0
_FILTERS_PER_REQUEST = 8  # The least that common brokers take.
_MAX_QUEUED_MESSAGES = 1024  # Beyond this the oldest go; newer ones say all that they did.
# Pings queue behind data, so that lane asks for as long as the broker allows, and never times out.
_KEEPALIVES_SECONDS = {Lane.CONTROL: [10], Lane.DATA: [600, 120, 60, 30, 10]}


class MqttLink:
    """A `BrokerLink`. Arriving frames are handed straight on, so none is ever queued."""

    def __init__(
        self,
        route: Route,
        lane: Lane,
        identifier: str,
        listener: Listener,
        guard: Callable[..., None],
    ) -> None:
        self.problem: str | None = f"no answer yet from {route.broker}"
        self.subscribed: frozenset[str] = frozenset()
        self.local_host = "127.0.0.1"
        self.connected = asyncio.Event()
        """Set on each new connection, for the owner to clear."""
        self.has_heard = asyncio.Event()
        self._route, self._lane, self._identifier = route, lane, identifier
        self._listener, self._guard = listener, guard
        self._keepalives = list(_KEEPALIVES_SECONDS[lane])
        self._wanted: frozenset[str] = frozenset()
        self._queue: deque[Sequence[Frame]] = deque(maxlen=_MAX_QUEUED_MESSAGES)
        self._answered_at = -math.inf
        """When the latest ping that has been answered was sent."""
        self._wishes_changed, self._has_work = asyncio.Event(), asyncio.Event()
        self._is_probed, self._restart = asyncio.Event(), asyncio.Event()

    @property
    def is_ready(self) -> bool:
        return self.problem is None and self.subscribed == self._wanted

    @property
    def is_idle(self) -> bool:
        return self.problem is None and not self._has_work.is_set()

    def want(self, filters: frozenset[str]) -> None:
        self._wanted = filters
        self._wishes_changed.set()

    def send(self, frames: Sequence[Frame]) -> None:
        self._queue.append(frames)
        self._has_work.set()

    def probe(self, *, is_wanted: bool) -> bool:
        if is_wanted:
            self._is_probed.set()
        else:
            self._is_probed.clear()
        return time.monotonic() - self._answered_at > _PROBE_SECONDS + _BACKLOG_SECONDS

    def restart(self) -> None:
        self._restart.set()

    async def run(self) -> None:
        """Reconnect until cancelled. Raises `SwapmeetError` if the broker will never let us in."""
        retry_seconds = _FIRST_RETRY_SECONDS
        while True:
            started, login = time.monotonic(), self._route.logins[0]
            problem = f"lost the connection to {self._route.broker}"
            try:
                await self._serve(login)
            except (aiomqtt.MqttError, HungUpError, SubscriptionError) as error:
                problem = self._shorten_keepalive(error) or self._route.diagnose(error, login)
            self.problem, self.subscribed = problem, frozenset()
            log.debug("%s", problem)
            self._listener.changed()
            if time.monotonic() - started > _LONGEST_RETRY_SECONDS:
                retry_seconds = _FIRST_RETRY_SECONDS
            _honour_cancellation()
            await asyncio.sleep(retry_seconds)
            retry_seconds = min(2 * retry_seconds, _LONGEST_RETRY_SECONDS)

    def _shorten_keepalive(self, error: Exception) -> str | None:
        """Later Mosquittos refuse a keep-alive above `max_keepalive` as a bad client id."""
        if not (isinstance(error, MqttConnectError) and error.rc == "Client identifier not valid"):
            return None
        problem = f"{self._route.broker} refused the connection ({error.rc})"
        if len(self._keepalives) == 1:
            raise SwapmeetError(
                f"{problem}; it must allow the client id {self._identifier}, which is new for "
                f"each run, and a keep-alive of {self._keepalives[0]} s"
            )
        del self._keepalives[0]
        return problem

    async def _serve(self, login: Login) -> None:
        """One connection, from its start until it is lost."""
        route, keepalive = self._route, self._keepalives[0]
        client = Client(
            route.address, login, route.tls, self._identifier, keepalive, self._on_frame
        )
        try:
            await self._connect(client, login)
            self.problem, self.local_host = None, client.local_host()
            self.connected.set()
            self._restart.clear()
            with suppress(aiomqtt.MqttError):
                await first_of(
                    anext(client.messages),  # None comes this way, but a disconnection does.
                    self._restart.wait(),
                    self._keep_subscribed(client),
                    self._publish(client),
                    self._keep_alive(client) if self._lane == Lane.DATA else asyncio.Future(),
                )
        finally:
            await client.close()

    def _on_frame(self, topic: str, frame: bytes) -> None:
        self.has_heard.set()
        if frame:
            self._guard(self._listener.received, topic, frame)
        else:
            self._listener.spent(0, packet_size(0, [topic]))

    async def _connect(self, client: Client, login: Login) -> None:
        async def notice_hang_up() -> None:
            await client.hung_up()
            raise HungUpError

        await first_of(client.__aenter__(), notice_hang_up())
        self._listener.spent(packet_size(10, filter(None, [self._identifier, *login])), 4)

    async def _keep_alive(self, client: Client) -> None:
        """Ping often enough for the broker, and more often while probed."""
        client.stop_timing_out()
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(self._keepalives[0] / 2):
                    await self._is_probed.wait()
            sent_at = time.monotonic()
            self._listener.spent(2, 2)
            with suppress(TimeoutError):
                async with asyncio.timeout(self._keepalives[0] / 2):
                    await client.ping()
                    self._answered_at = sent_at
                await asyncio.sleep(_PROBE_SECONDS)

    async def _keep_subscribed(self, client: Client) -> None:
        while True:
            self._wishes_changed.clear()
            wanted = self._wanted
            await asyncio.gather(
                *(self._join(client, some) for some in _batches(wanted - self.subscribed)),
                *(self._leave(client, some) for some in _batches(self.subscribed - wanted)),
            )
            self.subscribed = wanted
            self._listener.changed()
            await self._wishes_changed.wait()

    async def _join(self, client: Client, filters: list[str]) -> None:
        answers = await client.subscribe([(topic, 0) for topic in filters], timeout=math.inf)
        self._listener.spent(packet_size(2 + len(filters), filters), packet_size(2 + len(filters)))
        if refused := list(compress(filters, (getattr(a, "is_failure", False) for a in answers))):
            raise SubscriptionError(*refused)

    async def _leave(self, client: Client, filters: list[str]) -> None:
        await client.unsubscribe(filters, timeout=math.inf)
        self._listener.spent(packet_size(2, filters), 4)

    async def _publish(self, client: Client) -> None:
        while True:
            while self._queue:
                for topic, payload in self._queue.popleft():
                    await client.publish(topic, payload, timeout=math.inf)
                    _honour_cancellation()
            self._has_work.clear()
            self._listener.drained()
            await self._has_work.wait()


def _honour_cancellation() -> None:
    """Python 3.11's `wait_for`, which aiomqtt uses, can swallow a cancellation."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


def _batches(filters: frozenset[str]) -> list[list[str]]:
    ordered = sorted(filters)
    starts = range(0, len(ordered), _FILTERS_PER_REQUEST)
    return [ordered[start : start + _FILTERS_PER_REQUEST] for start in starts]
