"""A worker in a process of its own, which ends when there has been nothing to do for a while.

So an idle device keeps neither NumPy nor a peer's code in memory. And if memory runs out during an
update, the system kills only the worker, and the device lives to say so.
"""

import asyncio
import itertools
import logging
import socket
import sys
from contextlib import closing, suppress
from pathlib import Path

from ...protocol.errors import RAISE_THE_LIMIT
from ...protocol.transport.event_loop import first_of
from ..wire.link import Access
from . import pipe
from .jobs import Result, Task

_LINGER_SECONDS = 10.0
_GOODBYE_SECONDS = 3.0
_SILENCE_SECONDS = 60.0  # A small Pi that is swapping takes long just to start one.


class WorkerProcess:
    """Its `do` is that of a `Worker`, for as long as `run` is awaited."""

    def __init__(self, releases: Path) -> None:
        self._releases, self._numbers = releases, itertools.count()
        self._orders = asyncio.Queue[pipe.Start | pipe.Stop]()
        self._results: dict[int, asyncio.Future[Result]] = {}

    async def do(self, task: Task, link: Access, stop: asyncio.Event) -> Result:
        number, nodes = next(self._numbers), link.transport.nodes
        self._results[number] = result = asyncio.Future[Result]()
        self._orders.put_nowait(pipe.Start(number, task, link.ticket, link.credentials, nodes))
        await first_of(asyncio.shield(result), stop.wait())
        self._orders.put_nowait(pipe.Stop(number))
        return await asyncio.shield(result)

    async def run(self) -> None:
        """Until it is cancelled."""
        while True:
            if isinstance(first := await self._orders.get(), pipe.Start):
                try:
                    await self._run_once(first)
                except OSError as error:
                    advice = f"; {RAISE_THE_LIMIT}" * isinstance(error, BlockingIOError)
                    self._fail(f"cannot start a worker process ({error.strerror}){advice}")

    async def _run_once(self, first: pipe.Start) -> None:
        ours, theirs = socket.socketpair()
        reader, writer = await asyncio.open_connection(sock=ours)
        with closing(writer):
            with theirs:
                child = await self._start(theirs)
            pipe.write(writer, first)
            listening = asyncio.ensure_future(self._listen(reader))
            try:
                await first_of(asyncio.shield(listening), self._pass_on(writer))
            except asyncio.CancelledError:
                await first_of(asyncio.shield(listening), self._stop_tasks(writer))
                raise
            finally:
                is_frozen = listening.done() and listening.result()
                if was_alive := listening.cancel() or is_frozen:
                    with suppress(ProcessLookupError):
                        child.kill()
                if is_frozen:  # Now, as one that waits for a disk may not even die.
                    self._fail(f"the worker process was silent for {_SILENCE_SECONDS:g} s")
                status = await child.wait()
        if not was_alive:
            self._fail(_explain(status))

    async def _start(self, end: socket.socket) -> asyncio.subprocess.Process:
        level = logging.getLogger("swapmeet").getEffectiveLevel()
        command = "-P", "-m", f"{__package__}.worker_main", self._releases, str(level)
        # In a session of its own, since Ctrl-C is for the device.
        return await asyncio.create_subprocess_exec(
            sys.executable, *command, stdin=end.fileno(), start_new_session=True
        )

    async def _pass_on(self, writer: asyncio.StreamWriter) -> None:
        """Until the worker has been idle for long enough."""
        while True:
            try:
                async with asyncio.timeout(_LINGER_SECONDS):
                    pipe.write(writer, await self._orders.get())
            except TimeoutError:
                if not self._results:
                    return

    async def _listen(self, reader: asyncio.StreamReader) -> bool:
        """Until the worker ends or falls silent. Returns whether it has fallen silent."""
        try:
            while message := await asyncio.wait_for(pipe.read(reader), _SILENCE_SECONDS):
                if isinstance(message, pipe.Logged):
                    logging.getLogger(message.logger).log(message.level, "%s", message.text)
                elif isinstance(message, pipe.Ended):
                    self._results.pop(message.number).set_result(message.result)
        except TimeoutError:
            return True
        return False

    async def _stop_tasks(self, writer: asyncio.StreamWriter) -> None:
        """A peer that leaves says so, which spares the others a wait."""
        for number in self._results:
            pipe.write(writer, pipe.Stop(number))
        if self._results:
            await asyncio.wait(self._results.values(), timeout=_GOODBYE_SECONDS)

    def _fail(self, error: str) -> None:
        """Every task so far, since the orders still queued are for them."""
        while not self._orders.empty():
            self._orders.get_nowait()
        while self._results:
            self._results.popitem()[1].set_result(Result(error))


def _explain(status: int) -> str:
    if status < 0:
        return f"the worker process was killed by signal {-status}, perhaps for want of memory"
    return (
        f"the worker process has failed, with status {status}; "
        "if swapmeet has been upgraded or moved, restart `fleet follow`"
    )
