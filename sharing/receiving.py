"""A peer that finds its exchange by a code, and its file's name by asking."""

import asyncio
import os
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from ..peer import PeerOptions, PeerProgress, PeerResult
from ..peer.label_request import request_label
from ..peer.runner import disk_for, run_on
from ..peer.storage.device.claim import check_kind
from ..protocol import Credentials, InputError, SwapmeetError, Ticket
from ..protocol.base.files import StrPath
from ..protocol.errors import StoppedError
from ..protocol.transport.discovery import SEARCH_SECONDS, find
from ..protocol.transport.event_loop import first_of
from ..protocol.wire.address import Address, check_topic_prefix
from ..protocol.wire.code import Code
from ..protocol.wire.credentials import has_login
from ..protocol.wire.records import Label
from ..protocol.wire.ticket import address_of, issue, prefixed
from .destination import destination_of
from .streaming import receive_into


async def receive(
    code: str | Ticket,
    path: StrPath | BinaryIO | None = None,
    options: PeerOptions | None = None,
    *,
    sender: str | None = None,
    credentials: Credentials | None = None,
    topic_prefix: str | None = None,
    progress: Callable[[PeerProgress], None] | None = None,
    stop: asyncio.Event | None = None,
) -> PeerResult:
    """As `run_peer`, given a code or a ticket. `sender` is `--from`.

    Without a `path`, the content has the sender's name in the current folder. A file also has it
    inside a `path` that is a folder, or that ends in a slash. A `path` that is an open stream is
    written the whole file, and is then closed if it is a pipe.
    """
    check_topic_prefix(topic_prefix)
    options, stop = options or PeerOptions(), stop or asyncio.Event()
    if isinstance(path, str | os.PathLike):
        check_kind(Path(path), as_device=options.device)
    elif options.device:
        raise InputError("--device needs the device as PATH")

    def tell(note: str) -> None:
        if progress:
            progress(
                PeerProgress(scanned=0, rank=0, blocks=0, sent_packets=0, complete=False, note=note)
            )

    async def locate() -> tuple[Ticket, Label | None]:
        ticket = prefixed(await _ticket_of(code, sender, credentials), topic_prefix)
        return ticket, await request_label(ticket, credentials, options.patience, tell)

    locating = asyncio.ensure_future(locate())
    await first_of(locating, stop.wait())
    if locating.cancelled():
        raise StoppedError("stopped")
    ticket, label = locating.result()
    if not (path is None or isinstance(path, str | os.PathLike)):
        return await receive_into(path, ticket, label, options, credentials, progress, stop)
    target = destination_of(path, label, delete=options.delete)
    with disk_for(target, ticket, options, label, keeps_edits=True) as disk:
        return await run_on(disk, ticket, options, credentials, progress, stop)


async def _ticket_of(
    code: str | Ticket, sender: str | None, credentials: Credentials | None
) -> Ticket:
    address = _address_of(sender) if sender else None
    if isinstance(code, Ticket) or "#" in code or "://" in code:
        ticket = code if isinstance(code, Ticket) else Ticket.parse(code)
        if not address:
            return ticket
        return issue(address.under(address_of(ticket).topic_prefix or None), ticket)
    key = Code.parse(code)
    if not address and has_login(credentials):
        raise InputError("a broker's login needs --from, as anyone on a LAN can answer a search")
    if not (address := address or await find(key)):
        raise SwapmeetError(
            f"found no sender with this code in {SEARCH_SECONDS:g} s. Many networks block the "
            "search: add the --from HOST:PORT that `send` prints"
        )
    return issue(address, key)


def _address_of(sender: str) -> Address:
    try:
        return Address.parse(sender if "://" in sender else f"mqtt://{sender.strip()}")
    except InputError:
        raise InputError("--from takes HOST:PORT or a broker's URL, as `send` prints it") from None
