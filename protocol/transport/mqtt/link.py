"""One MQTT connection that is kept up: subscribed to what is wanted, publishing what is offered."""

import asyncio
import logging
import math
import ssl
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from itertools import compress

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from ...errors import SwapmeetError
from ...wire.address import Address, Credentials, tls_context
from ...wire.sizes import packet_size
from .broker import USERNAME
from .client import Client

log = logging.getLogger(__name__)

_FIRST_RETRY_SECONDS = 0.1
_LONGEST_RETRY_SECONDS = 2.0
_WRONG_KEY = "the ticket's key is not that of the exchange there"
_PROBE_SECONDS = 0.5
_BACKLOG_SECONDS = 1.0
_FILTERS_PER_REQUEST = 8  # The least that common brokers take.


Login = tuple[str | None, str | None]


class Route:
    """How to reach a broker, shared by a process's links.

    Without a user name the login is a guess: the embedded broker's password, or else none.
    """

    def __init__(self, address: Address, credentials: Credentials, embedded_password: str) -> None:
        self.address = address
        self.tls = tls_context(address, credentials)
        self.is_guess = not credentials.username
        self.logins: list[Login] = [(credentials.username, credentials.password)]
        """Those not yet refused. The first is in use."""
        if self.is_guess:
            self.logins.insert(0, (USERNAME, embedded_password))

    def give_up(self, login: Login) -> bool:
        """Returns whether another is left to try."""
        if self.logins == [login]:
            return False
        self.logins = [other for other in self.logins if other != login]
        return True

    def rotate(self) -> None:
        self.logins = self.logins[1:] + self.logins[:1]


class _SubscriptionError(Exception):
    """The broker refused these filters."""


class _HungUpError(Exception):
    """The broker closed the connection instead of answering, as rumqttd does to a bad password."""


class Link:
    """Nothing is queued here, in either direction, so a stalled broker costs no memory."""

    def __init__(
        self,
        route: Route,
        identifier: str,
        keepalives: Sequence[int],
        *,
        offered: Callable[[], Awaitable[Sequence[tuple[str, bytes]]]],
        received: Callable[[str, bytes], None],
        changed: Callable[[], None],
        spent: Callable[[int, int], None],
    ) -> None:
        """`spent` is told the bytes sent and received to connect and subscribe.

        `keepalives` are seconds to ask for, each if the broker refuses the one before. A link
        with a choice of them carries data, behind which the answer to a ping may wait for ever.
        """
        self.problem: str | None = f"no answer yet from the broker at {route.address.endpoint}"
        """Why the link is down, or None while it is up."""
        self.subscribed: frozenset[str] = frozenset()
        self.connections = 0
        self._route = route
        self._identifier = identifier
        self._keepalives, self._is_bulk = list(keepalives), len(keepalives) > 1
        self._answered_at = -math.inf
        """When the latest ping that has been answered was sent."""
        self._is_probed = asyncio.Event()
        self._offered, self._received = offered, received
        self._changed, self._spent = changed, spent
        self._wanted: frozenset[str] = frozenset()
        self._wishes_changed = asyncio.Event()
        self._restart = asyncio.Event()

    @property
    def ready(self) -> bool:
        return self.problem is None and self.subscribed == self._wanted

    def want(self, filters: frozenset[str]) -> None:
        self._wanted = filters
        self._wishes_changed.set()

    def restart(self) -> None:
        self._restart.set()

    def probe(self, *, is_wanted: bool) -> bool:
        """While it is wanted, find out whether data may be queued in either direction."""
        self._is_probed.set() if is_wanted else self._is_probed.clear()
        return time.monotonic() - self._answered_at > _PROBE_SECONDS + _BACKLOG_SECONDS

    async def run(self) -> None:
        """Reconnect until cancelled. Raises `SwapmeetError` if the broker will never let us in."""
        retry_seconds = _FIRST_RETRY_SECONDS
        while True:
            started, login = time.monotonic(), self._route.logins[0]
            problem = f"lost the connection to {self._broker}"
            try:
                await self._serve(login)
            except (aiomqtt.MqttError, _HungUpError, _SubscriptionError) as error:
                problem = self._diagnose(error, login)
            self.problem, self.subscribed = problem, frozenset()
            log.debug("%s", problem)
            self._changed()
            if time.monotonic() - started > _LONGEST_RETRY_SECONDS:
                retry_seconds = _FIRST_RETRY_SECONDS
            _honour_cancellation()
            await asyncio.sleep(retry_seconds)
            retry_seconds = min(2 * retry_seconds, _LONGEST_RETRY_SECONDS)

    @property
    def _broker(self) -> str:
        return f"the broker at {self._route.address.endpoint}"

    def _diagnose(self, error: Exception, login: Login) -> str:
        """What is known, and the likely causes. Raises if another try cannot help."""
        route, broker, cause = self._route, self._broker, error.__context__
        match error:
            case MqttConnectError():
                problem = f"{broker} refused the connection ({error.rc})"
                if error.rc == "Client identifier not valid":
                    self._shorten_keepalive(problem)
                elif error.rc == "Unsupported protocol version":
                    raise SwapmeetError(f"{problem}; it must allow MQTT 3.1.1")
                elif error.rc != "Server unavailable" and not route.give_up(login):
                    raise SwapmeetError(
                        f"{problem}; check --username and --password, and that it allows client "
                        "ids that start with `swapmeet`"
                    )
                return problem
            case _SubscriptionError():
                problem = f"{broker} does not allow subscribing to {', '.join(error.args)}"
                if not route.give_up(login):
                    raise SwapmeetError(f"{problem}; check its ACL, and its limit on subscriptions")
                return problem
            case _HungUpError():
                if login == (None, None):  # Which is all that the embedded broker says to it.
                    route.rotate()
                causes = ["it is at its limit of connections (max_connections)"]
                if route.tls:
                    causes.append("it wants a client certificate (--cert-file, --key-file)")
                else:
                    causes += [_WRONG_KEY] * route.is_guess + ["the port needs mqtts://"]
                return f"{broker} hung up without an answer: perhaps {', or '.join(causes)}"
            case _ if isinstance(cause, ssl.SSLCertVerificationError):
                raise SwapmeetError(
                    f"cannot verify {broker}: {cause.verify_message}; "
                    "give its authority's certificate with --ca-file"
                )
        return f"cannot reach {broker} ({getattr(cause, 'strerror', None) or error})"

    def _shorten_keepalive(self, problem: str) -> None:
        """From 2.0.12, Mosquitto refuses a keep-alive above `max_keepalive` as a bad client id."""
        if len(self._keepalives) == 1:
            raise SwapmeetError(
                f"{problem}; it must allow the client id {self._identifier}, which is new for "
                f"each run, and a keep-alive of {self._keepalives[0]} s"
            )
        del self._keepalives[0]

    async def _serve(self, login: Login) -> None:
        """One connection, from its start until it is lost."""
        client = Client(
            self._route.address,
            login,
            self._route.tls,
            self._identifier,
            self._keepalives[0],
            self._received,
        )
        try:
            await self._connect(client, login)
            self.problem = None
            self.connections += 1
            self._restart.clear()
            with suppress(aiomqtt.MqttError):
                await first_of(
                    anext(client.messages),  # None comes this way, but a disconnection does.
                    self._restart.wait(),
                    self._keep_subscribed(client),
                    self._publish(client),
                    self._keep_alive(client) if self._is_bulk else asyncio.Future(),
                )
        finally:
            await client.close()

    async def _connect(self, client: Client, login: Login) -> None:
        async def notice_hang_up() -> None:
            await client.hung_up()
            raise _HungUpError

        await first_of(client.__aenter__(), notice_hang_up())
        self._spent(packet_size(10, filter(None, [self._identifier, *login])), 4)

    async def _keep_alive(self, client: Client) -> None:
        """Ping often enough for the broker, and more often while probed."""
        client.stop_timing_out()
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(self._keepalives[0] / 2):
                    await self._is_probed.wait()
            sent_at = time.monotonic()
            self._spent(2, 2)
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
                *(self._leave(client, some) for some in _batches(self.subscribed - wanted)),
                *(self._join(client, some) for some in _batches(wanted - self.subscribed)),
            )
            self.subscribed = wanted
            self._changed()
            await self._wishes_changed.wait()

    async def _join(self, client: Client, filters: list[str]) -> None:
        answers = await client.subscribe([(topic, 0) for topic in filters], timeout=math.inf)
        self._spent(packet_size(2 + len(filters), filters), packet_size(2 + len(filters)))
        if refused := list(compress(filters, (getattr(a, "is_failure", False) for a in answers))):
            raise _SubscriptionError(*refused)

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
