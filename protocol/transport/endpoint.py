"""What the peer's and the coordinator's asyncio shells share: a sealed, counted control link."""

import asyncio
import secrets
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress

from ..errors import VersionError
from ..wire import topics
from ..wire.address import Address, Credentials
from ..wire.frames import Wire
from ..wire.messages import Message, Outgoing
from ..wire.sealing import SESSION_BYTES
from ..wire.sizes import publish_size
from ..wire.ticket import Ticket, address_of, broker_password
from .mqtt.link import Link, Route, first_of

_CONTROL_KEEPALIVE_SECONDS = 10
_ECHO_SECONDS = 1.0
_MAX_QUEUED_MESSAGES = 1024  # Beyond this the oldest go; newer ones say all that they did.
_FLUSH_SECONDS = 1.0


class Endpoint:
    def __init__(
        self,
        ticket: Ticket,
        credentials: Credentials | None,
        own_topic: str,
        received: Callable[[Message], None],
        wrong_version: Callable[[VersionError], None],
        address: Address | None = None,
    ) -> None:
        self.suspicion = ""
        """Set while the broker seems to drop all that this process sends or should get."""
        self._own_topic, self._wants_echo = own_topic, False
        self._has_heard = asyncio.Event()
        session = secrets.token_bytes(SESSION_BYTES)
        self.wire = Wire(ticket, session)
        self._route = Route(
            address or address_of(ticket), credentials or Credentials(), broker_password(ticket)
        )
        self._identity = f"swapmeet{session[:7].hex()}"
        self._received, self._wrong_version = received, wrong_version
        self._queue: deque[Outgoing] = deque(maxlen=_MAX_QUEUED_MESSAGES)
        self._posted, self._flushed, self._woken = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._topics: dict[Link, frozenset[str]] = {}
        self._failure: Exception | None = None
        self.control = self.link("c", [_CONTROL_KEEPALIVE_SECONDS], self._next_frames)

    async def run(self) -> None:
        """Keep the control link up until cancelled."""
        await first_of(self.control.run(), self._find_a_login_that_works())

    def link(
        self,
        letter: str,
        keepalives: Sequence[int],
        offered: Callable[[], Awaitable[Sequence[tuple[str, bytes]]]],
    ) -> Link:
        return Link(
            self._route,
            self._identity + letter,
            keepalives,
            offered=offered,
            received=self._on_frame,
            changed=self.wake,
            spent=self._count_overhead,
        )

    def subscribe(self, link: Link, topics: frozenset[str]) -> None:
        if self._topics.get(link) != topics:
            self._topics[link] = topics
            link.want(frozenset(self.wire.prefix + topic for topic in topics))

    def post(self, outbox: list[Outgoing]) -> None:
        """Take the messages. While the link is down they are lost, as they might be anyway."""
        if outbox and self.control.problem is None:
            self._queue.extend(outbox)
            self._flushed.clear()
            self._posted.set()
        outbox.clear()

    async def flush(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_FLUSH_SECONDS if self.control.problem is None else 0):
                await self._flushed.wait()

    def wake(self) -> None:
        self._woken.set()

    def fail(self, error: Exception) -> None:
        """Have `pause` raise this. For callbacks, where an exception would go unseen."""
        self._failure = self._failure or error
        self.wake()

    async def pause(self, seconds: float) -> None:
        """Until something happens, or the time has passed."""
        timer = asyncio.get_running_loop().call_later(seconds, self.wake)
        try:
            await asyncio.sleep(0)
            await self._woken.wait()
        finally:
            timer.cancel()
        self._woken.clear()
        if failure := self._failure:
            self._failure = None
            raise failure

    async def _find_a_login_that_works(self) -> None:
        """A broker that checks no passwords admits any user, and then gives it no rights.

        So while nothing is heard, send an empty message to this process itself. If even that is
        lost, try the other login. A user's own login may have fewer rights, and is not tested.
        """
        seconds, failures = _ECHO_SECONDS, 0
        while self._route.is_guess and not await self._hears_within(_ECHO_SECONDS):
            if not self.control.ready:
                continue
            self._wants_echo = True
            self._posted.set()
            if not await self._hears_within(seconds) and self.control.ready:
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
                await self._has_heard.wait()
        return self._has_heard.is_set()

    async def _next_frames(self) -> list[tuple[str, bytes]]:
        while not self._queue:
            if self._wants_echo:
                self._wants_echo, topic = False, self.wire.prefix + self._own_topic
                self._count_overhead(publish_size(topic, 0), 0)
                return [(topic, b"")]
            self._flushed.set()
            self._posted.clear()
            await self._posted.wait()
        return self.wire.encode(*self._queue.popleft())

    def _on_frame(self, topic: str, frame: bytes) -> None:
        self._has_heard.set()
        if not frame:
            self._count_overhead(0, publish_size(topic, 0))
            return
        try:
            try:
                message = self.wire.decode(topic, frame)
            except VersionError as error:
                self._wrong_version(error)
            else:
                if message:
                    self._received(message)
                    self.wake()
        except Exception as error:
            self.fail(error)

    def _count_overhead(self, sent_bytes: int, received_bytes: int) -> None:
        self.wire.traffic.mqtt += sent_bytes
        self.wire.traffic.delivered += received_bytes
