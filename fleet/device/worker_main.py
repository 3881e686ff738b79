"""The program of a `WorkerProcess`. Its standard input is the pipe."""

import asyncio
import ctypes
import gc
import logging
import os
import signal
import socket
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from ...protocol.base.memory import return_buffers, reuse_buffers
from ...protocol.errors import SwapmeetError
from ...protocol.transport.event_loop import LoopDriver, every
from ...protocol.transport.sockets import SocketTransport
from ..wire.link import Access
from . import pipe
from .jobs import Exchanging, Result

if TYPE_CHECKING:
    from .worker import Worker

_PR_SET_PDEATHSIG = 1


class _Forwarding(logging.Handler):
    def __init__(self, writer: asyncio.StreamWriter) -> None:
        super().__init__()
        self._writer, self._loop = writer, asyncio.get_running_loop()

    def emit(self, record: logging.LogRecord) -> None:
        logged = pipe.Logged(record.name, record.levelno, record.getMessage())
        self._loop.call_soon_threadsafe(pipe.write, self._writer, logged)


async def _serve(worker: "Worker", level: int) -> None:
    reader, writer = await asyncio.open_connection(sock=socket.socket(fileno=sys.stdin.fileno()))
    (log := logging.getLogger("swapmeet")).addHandler(_Forwarding(writer))
    log.setLevel(level)
    stops: dict[int, asyncio.Event] = {}

    async def do(order: pipe.Start) -> None:
        (reuse_buffers if isinstance(order.task, Exchanging) else return_buffers)()
        try:
            ticket, credentials = order.ticket, order.credentials
            transport = SocketTransport(ticket, credentials, LoopDriver().guard, nodes=order.nodes)
        except SwapmeetError as error:
            result = Result(str(error))
        else:
            access = Access(ticket, credentials, transport)
            result = await worker.do(order.task, access, stops[order.number])
        del stops[order.number]
        pipe.write(writer, pipe.Ended(order.number, result))

    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(every(pipe.HEARTBEAT_SECONDS, lambda: pipe.write(writer, pipe.Alive())))
        while message := await pipe.read(reader):
            if isinstance(message, pipe.Start):
                stops[message.number] = asyncio.Event()
                tasks.create_task(do(message))
            elif isinstance(message, pipe.Stop) and message.number in stops:
                stops[message.number].set()
        os._exit(0)  # At once: if the device was killed, its next run will want these files.


def _main(releases: str, level: str) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # The device gets it too, and stops its tasks.
        signal.signal(number, signal.SIG_IGN)
    if sys.platform == "linux":  # One that is frozen would not see the pipe close.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    try:
        from .worker import Worker
    except (ImportError, SwapmeetError) as error:
        sys.exit(f"swapmeet: {error}")
    gc.freeze()
    asyncio.run(_serve(Worker(Path(releases)), int(level)))


if __name__ == "__main__":
    _main(*sys.argv[1:])
