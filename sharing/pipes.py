"""Reading and writing streams, which may block for ever, be set not to block, or be closed."""

import asyncio
import select
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from typing import BinaryIO, TypeVar

from ..protocol.base.limits import MIB
from ..protocol.errors import InputError, StoppedError, SwapmeetError

T = TypeVar("T")

_POLL_SECONDS = 0.2


class ReaderGoneError(StoppedError):
    def __init__(self) -> None:
        super().__init__("the output's reader has closed it")


async def on_own_thread(work: Callable[[], T]) -> T:
    """Unlike `asyncio.to_thread`, work that is stuck does not keep the program from ending."""
    (future := Future[T]()).set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="swapmeet-stream", daemon=True).start()
    return await asyncio.wrap_future(future)


def chunks_of(stream: BinaryIO) -> Iterator[bytes]:
    try:
        while (chunk := stream.read(MIB)) != b"":
            if chunk is None:
                select.select([stream], [], [])
            else:
                yield chunk
    except OSError as error:
        raise InputError(f"cannot read the input: {error.strerror or error}") from None


def write_all(stream: BinaryIO, parts: Iterable[memoryview]) -> None:
    """A pipe is then closed, so that its reader need not wait for the rest of the exchange."""
    try:
        for part in parts:
            while part:
                if (count := stream.write(part)) is None:
                    select.select([], [stream], [])
                part = part[count or 0 :]
        stream.flush()
        if not stream.seekable():
            stream.close()
    except ConnectionError:
        raise ReaderGoneError from None
    except OSError as error:
        raise SwapmeetError(f"cannot write the output: {error.strerror or error}") from None


async def until_reader_is_gone(stream: BinaryIO) -> None:
    """It never returns where the system cannot tell."""
    if sys.platform == "linux":
        with suppress(OSError):
            (poller := select.poll()).register(stream.fileno(), 0)
            while not poller.poll(0):
                await asyncio.sleep(_POLL_SECONDS)
            return
    await asyncio.Future()
