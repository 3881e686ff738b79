"""Runs a hub over MQTT and a real disk."""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial

import msgspec

from ...coordinator import CoordinatorOptions
from ...protocol import Credentials, SwapmeetError, Ticket
from ...protocol.base.memory import release_free_memory
from ...protocol.base.timing import PATIENCE_SECONDS
from ...protocol.transport.event_loop import first_of, wait_at_most
from ...protocol.wire.address import Address
from ..releases.keys import LocalKey
from ..wire.invite import Invite, first_trust, other_nodes_of
from ..wire.link import Link
from ..wire.messages import HUB, Answer, Outcome, Outgoing, Reply
from ..wire.status import FleetStatus
from .folder import HubFolder
from .logic import Hub, Job
from .worker import Worker

log = logging.getLogger(__name__)

_REFUSED_SECONDS = 5.0
_REST_PER_TICK, _LONGEST_REST_SECONDS = 4, 1.0
_SAVE_SECONDS = 3600.0  # For when each device was last heard.


class Runner:
    def __init__(
        self,
        hub: Hub,
        folder: HubFolder,
        invite: Invite,
        key: LocalKey,
        ticket: Ticket,
        credentials: Credentials | None,
        broker: Address,
        options: CoordinatorOptions,
    ) -> None:
        """`ticket` has the address at which this machine reaches the `broker`."""
        self.hub, self._folder = hub, folder
        self._worker = Worker(hub, folder.store, broker, options)
        self._wake = asyncio.Event()
        identity, nodes = (credentials, first_trust(invite), key), other_nodes_of(invite)
        self._new_link = partial(Link, ticket, *identity, [HUB], self._wake, nodes)
        self._link, self._is_new = self._new_link(), False
        self._tasks: dict[Job, asyncio.Task[None]] = {}
        self._saved_at, self._is_unsaved = time.monotonic(), True
        self._stored: set[int] | None = None
        self._stack, self._connection = AsyncExitStack(), asyncio.Future[None]()

    def status(self) -> FleetStatus:
        status = self.hub.status()
        if not self._link.is_ready:
            cause = self._link.problem or "it is connecting"
            status.note = status.problem = f"the hub cannot hear its devices: {cause}"
        return status

    @asynccontextmanager
    async def connected(self, *, is_new: bool) -> AsyncIterator[None]:
        """A new fleet's broker has to answer, so that a mistake shows. Later it is waited for."""
        self._is_new = is_new
        async with self._stack:
            self._connection = await self._stack.enter_async_context(self._link.connected())
            deadline = time.monotonic() + PATIENCE_SECONDS
            while is_new and not self._link.is_ready:
                if time.monotonic() > deadline:
                    raise SwapmeetError(self._link.problem or "the broker does not answer")
                await first_of(asyncio.shield(self._connection), asyncio.sleep(0.01))
            if is_new:
                await self._save()
            yield

    async def run(self, stop: asyncio.Event) -> None:
        try:
            await first_of(self._think(), self._stay_connected(), stop.wait())
        finally:
            for task in self._tasks.values():
                task.cancel()
            await asyncio.gather(*self._tasks.values(), return_exceptions=True)
        with suppress(SwapmeetError):
            await self._save()

    async def _stay_connected(self) -> None:
        while True:
            try:
                await asyncio.shield(self._connection)
            except SwapmeetError as error:
                log.warning("%s; still trying", error)
            await self._stack.aclose()
            await asyncio.sleep(_REFUSED_SECONDS)
            self._link = self._new_link()
            self._connection = await self._stack.enter_async_context(self._link.connected())

    async def _think(self) -> None:
        """While the link is down, the hub's clock stands still.

        A tick looks at every device. So the next waits until its answers have left, and then takes
        all the reports together. Otherwise answers queue up, and devices ask again ever more.
        """
        hub, connection = self.hub, None
        while True:
            self._wake.clear()
            if not (link := self._link).is_ready:
                await self._wait_for_broker()
                continue
            if connection != (connection := (link, link.connections)):
                hub.connected(time.monotonic(), is_new=self._is_new)
                self._is_new = False
            for message, key in link.take():
                hub.receive(message, key, time.monotonic())
            seconds = hub.tick(started := time.monotonic(), time.time())
            outbox, hub.outbox[:] = hub.outbox[:], []
            rest_seconds = min(_REST_PER_TICK * (time.monotonic() - started), _LONGEST_REST_SECONDS)
            link.send(outbox if await self._is_durable() else _despite(hub.problem, outbox))
            await self._prune()
            self._keep_tasks()
            await asyncio.gather(link.drain(), asyncio.sleep(rest_seconds))
            await wait_at_most(self._wake, seconds)

    async def _wait_for_broker(self) -> None:
        warn_at = time.monotonic() + _REFUSED_SECONDS
        while not self._link.is_ready:
            if time.monotonic() > warn_at:
                log.warning("%s; still trying", self._link.problem)
                warn_at = math.inf
            self._wake.clear()
            await wait_at_most(self._wake, _REFUSED_SECONDS)

    async def _is_durable(self) -> bool:
        self._is_unsaved |= self.hub.take_changes()
        if self._is_unsaved or time.monotonic() > self._saved_at + _SAVE_SECONDS:
            try:
                await self._save()
                self.hub.problem = ""
            except SwapmeetError as error:
                if self.hub.problem != (problem := f"the hub is paused, as it {error}"):
                    log.warning("%s", problem)
                self.hub.problem = problem
        return not self.hub.problem

    async def _save(self) -> None:
        await asyncio.to_thread(self._folder.home.save, msgspec.json.encode(self.hub.state))
        self._saved_at, self._is_unsaved = time.monotonic(), False

    async def _prune(self) -> None:
        """Also while nothing can be saved, as that may be for want of space."""
        if (numbers := self.hub.stored_numbers) != self._stored:
            self._stored = numbers
            try:
                await asyncio.to_thread(self._folder.prune, numbers, self.hub.state.number)
            except SwapmeetError as error:
                log.warning("%s", error)

    def _keep_tasks(self) -> None:
        wanted = self.hub.jobs
        for job, task in list(self._tasks.items()):
            if task.done():
                del self._tasks[job]
                if not task.cancelled():
                    task.result()
                release_free_memory()
            elif job not in wanted and not task.cancelling():
                task.cancel()
        for job in wanted:
            if job not in self._tasks:
                self._tasks[job] = asyncio.create_task(self._worker.do(job, self._link))
                self._tasks[job].add_done_callback(lambda _: self._wake.set())


def _despite(problem: str, outbox: list[Outgoing]) -> list[Outgoing]:
    """What may be said while nothing can be saved."""
    said: list[Outgoing] = []
    for topic, message in outbox:
        if isinstance(message, Reply) and message.result == Outcome("accepted"):
            message.result = Outcome("failed", f"{problem}; this will take effect once it can")
        if not (isinstance(message, Answer) and message.plan):
            said.append((topic, message))
    return said
