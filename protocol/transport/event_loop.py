"""Running a node on asyncio."""

import asyncio
import threading
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from .node import Node

T = TypeVar("T")


class LoopDriver:
    """A node's `Alarm`. An exception in any callback that it guards comes out of `finish`."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._timers: dict[Callable[[], None], asyncio.TimerHandle] = {}
        self._failure: Exception | None = None
        self._is_finished = False
        self._changed = asyncio.Event()

    def reading(self) -> float:
        return time.monotonic()

    def ring_within(self, seconds: float, action: Callable[[], None]) -> None:
        due = self._loop.time() + seconds
        if timer := self._timers.get(action):
            if timer.when() <= due:
                return
            timer.cancel()
        self._timers[action] = self._loop.call_at(due, self._ring, action)

    def silence(self) -> None:
        while self._timers:
            self._timers.popitem()[1].cancel()

    def guard(self, action: Callable[..., None], *arguments: object) -> None:
        try:
            action(*arguments)
        except Exception as error:
            self._failure = self._failure or error
            self._changed.set()

    def start(self, node: Node) -> None:
        self._is_finished = False
        node.start(self._on_finished)

    async def finish(self) -> None:
        """Wait for the node's end. After an exception it may be waited for again."""
        while not (self._failure or self._is_finished):
            self._changed.clear()
            await self._changed.wait()
        if failure := self._failure:
            self._failure = None
            raise failure

    def _ring(self, action: Callable[[], None]) -> None:
        del self._timers[action]
        self.guard(action)

    def _on_finished(self) -> None:
        self._is_finished = True
        self._changed.set()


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


async def until_cancelled(work: Callable[[threading.Event], T]) -> T:
    """Run it on a thread. Cancelling sets its event, and waits for it to end."""
    running = asyncio.ensure_future(asyncio.to_thread(work, stopping := threading.Event()))
    try:
        return await asyncio.shield(running)
    finally:
        stopping.set()
        await asyncio.gather(running, return_exceptions=True)


async def wait_at_most(event: asyncio.Event, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()


async def every(
    seconds: float, action: Callable[[], None], stretch: Callable[[], float] = lambda: 1
) -> None:
    while True:
        action()
        await asyncio.sleep(seconds * stretch())
