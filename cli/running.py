"""Running a command's coroutine, with SIGINT, SIGTERM and SIGHUP as a request to stop."""

import asyncio
import gc
import signal
import sys
from collections.abc import Awaitable, Callable
from typing import TypeVar

from ..protocol.base.memory import reuse_buffers
from ..protocol.errors import StoppedError, explaining_thread_limit

T = TypeVar("T")


def run(work: Callable[[asyncio.Event], Awaitable[T]]) -> T:
    """`work` is handed an event that the first signal sets. A second signal ends the process."""

    async def supervise() -> T:
        loop, stop = asyncio.get_running_loop(), asyncio.Event()

        def on_signal(number: int, _: object) -> None:
            signal.signal(number, signal.SIG_DFL)
            loop.call_soon_threadsafe(stop.set)

        # Not `loop.add_signal_handler`, which Windows lacks.
        before = {number: signal.signal(number, on_signal) for number in _stop_signals()}
        try:
            return await work(stop)
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    reuse_buffers()
    gc.freeze()  # Or each full collection walks through all that was imported.
    # The MQTT client needs `add_reader`, which the default loop on Windows lacks.
    factory = asyncio.SelectorEventLoop if sys.platform == "win32" else None
    with explaining_thread_limit(), asyncio.Runner(loop_factory=factory) as runner:
        return runner.run(supervise())


def _stop_signals() -> list[int]:
    if sys.platform == "win32":  # It never sends SIGTERM, but SIGBREAK for a closed console.
        return [signal.SIGINT, signal.SIGTERM, signal.SIGBREAK]
    is_under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *[signal.SIGHUP] * (not is_under_nohup)]


async def unless_stopped(work: Awaitable[T], stop: asyncio.Event) -> T:
    """For work that has no stop of its own, and cleans up when cancelled."""
    task, stopping = asyncio.ensure_future(work), asyncio.ensure_future(stop.wait())
    await asyncio.wait([task, stopping], return_when=asyncio.FIRST_COMPLETED)
    stopping.cancel()
    if task.cancel():
        await asyncio.gather(task, return_exceptions=True)
        raise StoppedError("stopped")
    return task.result()
