"""Runs a peer over MQTT and a real disk."""

import asyncio
import logging
import secrets
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np

from ..protocol import Credentials, Manifest, Ticket
from ..protocol.base.files import StrPath
from ..protocol.base.text import printable
from ..protocol.errors import IncompleteError, StoppedError, SwapmeetError
from ..protocol.transport.event_loop import LoopDriver, every, first_of
from ..protocol.transport.sockets import SocketTransport
from ..protocol.wire import topics
from ..protocol.wire.frames import Wire
from ..protocol.wire.records import Label, Stage, Usage
from ..protocol.wire.ticket import prefixed
from .logic import Peer
from .membership import AbandonedError
from .names import default_name, name_after
from .node import PeerNode
from .options import PeerOptions
from .storage.device_disk import DeviceDisk
from .storage.disk import Disk
from .storage.threads import Threads

log = logging.getLogger(__name__)

_PROGRESS_SECONDS = 0.2
_MEASURE_SECONDS = 2.0


@dataclass(frozen=True, kw_only=True)
class PeerProgress:
    scanned: float
    """From 0 to 1."""
    rank: int
    blocks: int
    """The rank of the whole file; 0 until the scan is done."""
    sent_packets: int
    complete: bool
    note: str
    """What the exchange is waiting for, if anything."""
    size: int = 0


@dataclass(frozen=True, kw_only=True)
class PeerResult:
    name: str
    manifest_id: str
    sent_packets: int
    published_bytes: int
    delivered_bytes: int
    kept_as: Path | None = None
    """Where the earlier file is, or a folder's earlier files, if data would have been lost."""
    path: Path | None = None
    size: int = 0
    reused_bytes: int = 0
    """About how much of the file did not have to come."""


async def run_peer(
    path: StrPath,
    ticket: Ticket | str,
    options: PeerOptions | None = None,
    *,
    credentials: Credentials | None = None,
    topic_prefix: str | None = None,
    progress: Callable[[PeerProgress], None] | None = None,
    stop: asyncio.Event | None = None,
) -> PeerResult:
    """Complete the file or folder at `path`, and serve the other peers until the exchange closes.

    Returns only if the file is exact. Raises `IncompleteError` if the peers cannot complete it,
    and `SwapmeetError` for any other failure. Setting `stop` leaves the exchange early, as does
    cancelling; either way, progress is kept on disk.
    """
    ticket = prefixed(Ticket.parse(ticket) if isinstance(ticket, str) else ticket, topic_prefix)
    options = options or PeerOptions()
    with disk_for(Path(path), ticket, options) as disk:
        return await run_on(disk, ticket, options, credentials, progress, stop)


def disk_for(
    path: Path,
    ticket: Ticket,
    options: PeerOptions,
    label: Label | None = None,
    **settings: Any,
) -> Disk:
    """`settings` are further fields of `Settings`."""
    return (DeviceDisk if options.device else Disk)(
        path,
        ticket.exchange,
        in_place=options.in_place,
        no_backup=options.no_backup,
        reuse=[Path(place) for place in options.reuse],
        delete=options.delete,
        label=label,
        **settings,
    )


async def run_on(
    disk: Disk,
    ticket: Ticket,
    options: PeerOptions,
    credentials: Credentials | None,
    progress: Callable[[PeerProgress], None] | None,
    stop: asyncio.Event | None,
    beside: SocketTransport | None = None,
    at_hand: Manifest | None = None,
) -> PeerResult:
    """A merge may take several exchanges, through which the peer stays one and the same run.

    `beside` is the transport of a coordinator in this process. A manifest that is `at_hand` need
    not be fetched.
    """
    wire, run = Wire(ticket), secrets.token_bytes(8)
    wire.shares_a_connection = bool(credentials and credentials.client_id)
    while True:
        runner = _Runner(disk, wire, run, options, credentials, progress, beside, at_hand)
        if result := await runner.run(stop):
            return result
        disk.start_over()


class _LateGenerator:
    """Most exchanges never draw from it, and `numpy.random` takes 2.5 MB."""

    @cached_property
    def _generator(self) -> "np.random.Generator":
        return np.random.default_rng()

    def __getattr__(self, name: str) -> object:
        return getattr(self._generator, name)


class _Runner:
    def __init__(
        self,
        disk: Disk,
        wire: Wire,
        run: bytes,
        options: PeerOptions,
        credentials: Credentials | None,
        progress: Callable[[PeerProgress], None] | None,
        beside: SocketTransport | None,
        at_hand: Manifest | None,
    ) -> None:
        self._disk, self._options, self._progress = disk, options, progress
        self._driver, rng = LoopDriver(), cast("np.random.Generator", _LateGenerator())
        self._usage = Usage(wire.traffic)
        name = options.name or disk.ledgers.name() or default_name(disk.identity)
        rename = None if options.name else self._rename
        self._peer = Peer(name, options, self._usage, rng, rename, run)
        self._peer.manifest_at_hand = at_hand
        self._transport = SocketTransport(wire.ticket, credentials, self._driver.guard, beside)
        self._threads = Threads(disk, self._usage, self._driver.guard)
        self._node = PeerNode(
            self._peer, options, wire, self._transport, self._driver, self._threads, rng
        )

    async def run(self, stop: asyncio.Event | None) -> PeerResult | None:
        driver, node = self._driver, self._node
        with self._threads:
            async with self._transport.connected(node.wire.prefix + self._peer.inbox) as connection:
                try:
                    driver.start(node)
                    await first_of(
                        driver.finish(),
                        asyncio.shield(connection),
                        every(_PROGRESS_SECONDS, self._show, self._stretch),
                        every(_MEASURE_SECONDS, self._threads.measure, self._stretch),
                        (stop or asyncio.Event()).wait(),
                    )
                except BaseException:
                    with suppress(SwapmeetError):  # The first failure is the one to tell.
                        await self._wind_up()
                    raise
                await self._wind_up()
        return None if self._peer.is_asked_back else await self._result()

    async def _wind_up(self) -> None:
        try:
            self._node.leave()
            self._node.wake()
            await self._driver.finish()
            await self._transport.flush()
        finally:
            self._node.halt()
            self._driver.silence()
        self._show()

    def _stretch(self) -> int:
        """One of a crowd hears news less often, and may share its CPU with the rest."""
        return self._peer.membership.heartbeat_seconds

    def _rename(self, taken: str) -> str:
        self._disk.ledgers.record_name(name := name_after(taken))
        return name

    async def _result(self) -> PeerResult:
        peer, transfer, failure = self._peer, self._peer.transfer, self._peer.failure
        if transfer and peer.stage == Stage.COMPLETE:
            is_closed = isinstance(failure, IncompleteError)
            if failure and not is_closed:
                log.warning("no longer serving the file, which is kept: %s", self._explain(failure))
            await asyncio.to_thread(self._disk.confirm, is_last_run=is_closed)
            return PeerResult(
                name=peer.membership.name,
                manifest_id=transfer.index.manifest.id,
                sent_packets=transfer.sender.spent,
                published_bytes=self._usage.traffic.published,
                delivered_bytes=self._usage.traffic.delivered,
                kept_as=self._disk.kept_as,
                path=self._disk.path,
                size=(manifest := transfer.index.manifest).size,
                reused_bytes=min(transfer.first_rank * manifest.block_size, manifest.size),
            )
        if failure is None:
            raise StoppedError("stopped; run the same command again to resume")
        if isinstance(failure, IncompleteError) and transfer:
            name, lacking = self._disk.path.name, transfer.index.describe(~transfer.buffer.known)
            state = "is unfinished" if lacking in str(failure) else f"lacks {lacking}"
            if transfer.buffer.rank > np.count_nonzero(~transfer.index.distinct):
                raise IncompleteError(f"{failure}; {name} {state}, and what it has is kept")
            raise IncompleteError(f"{failure}; nothing of {name} has arrived")
        raise self._explain(failure)

    def _explain(self, failure: SwapmeetError) -> SwapmeetError:
        if not isinstance(failure, AbandonedError):
            return failure
        doubts = f"is it running, and is this its ticket? At a broker, {topics.ALLOW_ALL}"
        cause = self._node.control.problem or self._transport.suspicion
        if not cause and self._peer.membership.is_download_stuck:
            return failure  # It says what to do.
        return SwapmeetError(f"{failure}: {cause or doubts}")

    def _show(self) -> None:
        transfer, disk = self._peer.transfer, self._disk
        if not self._progress:
            return
        problem = self._node.control.problem or self._node.data.problem
        retrying = f"{problem}; trying for up to {self._options.patience:g} s"
        self._progress(
            PeerProgress(
                scanned=1.0 if transfer else min(disk.scanned_bytes / (disk.scan_bytes or 1), 1.0),
                rank=transfer.buffer.rank if transfer else 0,
                blocks=transfer.index.manifest.blocks if transfer else 0,
                size=transfer.index.manifest.size if transfer else 0,
                sent_packets=transfer.sender.spent if transfer else 0,
                complete=self._peer.stage == Stage.COMPLETE,
                note=printable(retrying if problem else self._peer.membership.note),
            )
        )
