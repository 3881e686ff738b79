"""One MQTT connection that is kept up: subscribed to what is wanted, publishing what is offered."""

import asyncio
import logging
import math
import ssl
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from ..errors import SwapmeetError
from .address import Address, Credentials, tls_context
from .broker import USERNAME
from .client import Client
from .sizes import packet_size

log = logging.getLogger(__name__)

_FIRST_RETRY_SECONDS = 0.1
_LONGEST_RETRY_SECONDS = 2.0
_MAX_HANG_UPS = 6
_FILTERS_PER_REQUEST = 8  # The least that common brokers take.


@dataclass(frozen=True)
class Route:
    """How to reach a broker. Without a user name, the embedded broker's password is tried."""

    address: Address
    credentials: Credentials
    embedded_password: str


class _HungUpError(Exception):
    """The broker closed the connection instead of answering, as rumqttd does to a bad password."""


class Link:
    """Nothing is queued here, in either direction, so a stalled broker costs no memory."""

    def __init__(
        self,
        route: Route,
        identifier: str,
        keepalive_seconds: int,
        *,
        offered: Callable[[], Awaitable[Sequence[tuple[str, bytes]]]],
        received: Callable[[str, bytes], None],
        changed: Callable[[], None],
        spent: Callable[[int, int], None],
    ) -> None:
        """`spent` is told the bytes sent and received to connect and subscribe."""
        self.problem: str | None = f"no answer yet from the broker at {route.address.endpoint}"
        """Why the link is down, or None while it is up."""
        self.subscribed: frozenset[str] = frozenset()
        self.connections = 0
        self._route = route
        self._tls = tls_context(route.address, route.credentials)
        self._identifier = identifier
        self._keepalive_seconds = keepalive_seconds
        self._offered, self._received = offered, received
        self._changed, self._spent = changed, spent
        self._wanted: frozenset[str] = frozenset()
        self._wishes_changed = asyncio.Event()
        self._restart = asyncio.Event()
        user = route.credentials
        self._logins: list[tuple[str | None, str | None]] = (
            [(user.username, user.password)]
            if user.username
            else [(USERNAME, route.embedded_password), (None, None)]
        )

    @property
    def ready(self) -> bool:
        return self.problem is None and self.subscribed == self._wanted

    def want(self, filters: frozenset[str]) -> None:
        self._wanted = filters
        self._wishes_changed.set()

    def restart(self) -> None:
        self._restart.set()

    async def run(self) -> None:
        """Reconnect until cancelled. Raises `SwapmeetError` if the broker will never let us in."""
        broker = f"the broker at {self._route.address.endpoint}"
        retry_seconds, hang_ups = _FIRST_RETRY_SECONDS, 0
        while True:
            started = time.monotonic()
            try:
                await self._serve()
            except MqttConnectError as error:
                problem = f"{broker} refused the connection ({error.rc})"
                if error.rc != "Server unavailable":
                    if len(self._logins) == 1:
                        raise SwapmeetError(f"{problem}; check --username and --password") from None
                    del self._logins[0]
            except _HungUpError:
                problem = f"{broker} hung up without an answer"
                hang_ups += 1
                if hang_ups >= _MAX_HANG_UPS and not self.connections:
                    raise SwapmeetError(f"{problem}; {self._why_hung_up()}") from None
            except aiomqtt.MqttError as error:
                if isinstance(cause := error.__context__, ssl.SSLCertVerificationError):
                    raise SwapmeetError(
                        f"cannot verify {broker}: {cause.verify_message}; "
                        "give its authority's certificate with --ca-file"
                    ) from None
                problem = f"cannot reach {broker} ({getattr(cause, 'strerror', None) or error})"
            else:
                problem = f"lost the connection to {broker}"
            self.problem, self.subscribed = problem, frozenset()
            log.debug("%s", problem)
            self._changed()
            if time.monotonic() - started > _LONGEST_RETRY_SECONDS:
                retry_seconds = _FIRST_RETRY_SECONDS
            _honour_cancellation()
            await asyncio.sleep(retry_seconds)
            retry_seconds = min(2 * retry_seconds, _LONGEST_RETRY_SECONDS)

    def _why_hung_up(self) -> str:
        if self._tls:
            return "it may want a client certificate (--cert-file, --key-file)"
        return "the ticket's key is not that of the exchange there, or the port needs mqtts://"

    async def _serve(self) -> None:
        """One connection, from its start until it is lost."""
        client = Client(
            self._route.address,
            self._logins[0],
            self._tls,
            self._identifier,
            self._keepalive_seconds,
            self._received,
        )
        try:
            await self._connect(client)
            self.problem = None
            self.connections += 1
            self._restart.clear()
            with suppress(aiomqtt.MqttError):
                await first_of(
                    anext(client.messages),  # None comes this way, but a disconnection does.
                    self._restart.wait(),
                    self._keep_subscribed(client),
                    self._publish(client),
                )
        finally:
            await client.close()

    async def _connect(self, client: Client) -> None:
        async def notice_hang_up() -> None:
            await client.hung_up()
            raise _HungUpError

        await first_of(client.__aenter__(), notice_hang_up())
        self._spent(packet_size(10, filter(None, [self._identifier, *self._logins[0]])), 4)

    async def _keep_subscribed(self, client: Client) -> None:
        while True:
            self._wishes_changed.clear()
            wanted = self._wanted
            await asyncio.gather(
                *(self._leave(client, some) for some in _batches(self.subscribed - wanted)),
                *(self._join(client, some) for some in _batches(wanted - self.subscribed)),
            )
            self.subscribed = wanted
            self._changed()
            await self._wishes_changed.wait()

    async def _join(self, client: Client, filters: list[str]) -> None:
        answers = await client.subscribe([(topic, 0) for topic in filters], timeout=math.inf)
        self._spent(packet_size(2 + len(filters), filters), packet_size(2 + len(filters)))
        if any(getattr(answer, "is_failure", False) for answer in answers):
            raise SwapmeetError(f"the broker does not allow subscribing to {filters[0]}")

    async def _leave(self, client: Client, filters: list[str]) -> None:
        await client.unsubscribe(filters, timeout=math.inf)
        self._spent(packet_size(2, filters), 4)

    async def _publish(self, client: Client) -> None:
        while True:
            for topic, payload in await self._offered():
                await client.publish(topic, payload, timeout=math.inf)
                _honour_cancellation()


async def first_of(*work: Awaitable[object]) -> None:
    """Run all until one returns or raises, then cancel the others and wait for them."""
    tasks = [asyncio.ensure_future(item) for item in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in done:
        task.result()


def _honour_cancellation() -> None:
    """Python 3.11's `wait_for`, which aiomqtt uses, can swallow a cancellation."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


def _batches(filters: frozenset[str]) -> list[list[str]]:
    ordered = sorted(filters)
    starts = range(0, len(ordered), _FILTERS_PER_REQUEST)
    return [ordered[start : start + _FILTERS_PER_REQUEST] for start in starts]
