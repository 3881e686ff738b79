"""Receiving into a stream: by way of a spool, since blocks come in any order."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from ..peer import PeerOptions, PeerProgress, PeerResult
from ..peer.runner import disk_for, run_on
from ..protocol import Credentials, InputError, Ticket
from ..protocol.errors import StoppedError
from ..protocol.transport.event_loop import first_of
from ..protocol.wire.records import Label
from .pipes import ReaderGoneError, on_own_thread, until_reader_is_gone, write_all
from .spool import ADVICE, spool_folder


async def receive_into(
    stream: BinaryIO,
    ticket: Ticket,
    label: Label | None,
    options: PeerOptions,
    credentials: Credentials | None,
    progress: Callable[[PeerProgress], None] | None,
    stop: asyncio.Event,
) -> PeerResult:
    """It is written out as soon as it is whole, while this peer goes on serving the others."""
    if label and label.is_folder:
        raise InputError("the content is a folder, which cannot go to a pipe; give a PATH")
    is_whole = asyncio.Event()

    def follow(now: PeerProgress) -> None:
        if now.complete:
            is_whole.set()
        if progress:
            progress(now)

    async def take_part() -> PeerResult:
        try:
            return await run_on(disk, ticket, options, credentials, follow, stop)
        except StoppedError:
            raise StoppedError("stopped") from None  # There is nothing to resume from.

    async def write_out() -> None:
        await first_of(
            is_whole.wait(),
            asyncio.shield(peer),
            _fail_on(until_reader_is_gone(stream), ReaderGoneError()),
        )
        await first_of(
            on_own_thread(lambda: write_all(stream, disk.checked_blocks())),
            _fail_on(stop.wait(), StoppedError("stopped")),
        )

    options = replace(options, in_place=False)
    with (
        spool_folder() as folder,
        disk_for(folder / "output", ticket, options, advice_for_room=ADVICE) as disk,
    ):
        disk.identity = Path("-").absolute()  # So the sender knows it again after a restart.
        peer = asyncio.ensure_future(take_part())
        try:
            await write_out()
            return replace(await peer, path=None)
        finally:
            peer.cancel()
            await asyncio.gather(peer, return_exceptions=True)


async def _fail_on(event: Awaitable[object], error: Exception) -> None:
    await event
    raise error
