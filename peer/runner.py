"""Runs a peer's logic over MQTT and a real disk.

Data has a connection of its own, so that heartbeats never queue behind it on a slow link.
"""

import asyncio
import os
import socket
import time
import uuid
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..protocol import Credentials, Ticket, usage
from ..protocol.endpoint import Endpoint
from ..protocol.errors import IncompleteError, StoppedError, SwapmeetError, VersionError
from ..protocol.files import StrPath
from ..protocol.manifest import block_hash
from ..protocol.messages import Message, Packets, Stage, Usage
from ..protocol.terms import printable
from ..protocol.transport.link import first_of
from .disk import Disk
from .jobs import Finish, Job, Scan, Sync
from .logic import AbandonedError, Peer
from .options import PeerOptions
from .pacing import Pacer
from .worker import Worker

_DATA_KEEPALIVE_SECONDS = 600  # Its pings queue behind data. The control link notices failures.
_PROGRESS_SECONDS = 0.1
_INVENTED_NODE_BIT = 1 << 40  # With no hardware address, `getnode` draws one and marks it so.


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


@dataclass(frozen=True, kw_only=True)
class PeerResult:
    name: str
    manifest_id: str
    sent_packets: int
    published_bytes: int
    delivered_bytes: int


async def run_peer(
    path: StrPath,
    ticket: Ticket | str,
    options: PeerOptions | None = None,
    *,
    credentials: Credentials | None = None,
    progress: Callable[[PeerProgress], None] | None = None,
    stop: asyncio.Event | None = None,
) -> PeerResult:
    """Complete the file at `path`, and serve the other peers until the exchange closes.

    Returns only if the file is exact. Raises `IncompleteError` if the peers cannot complete it,
    and `SwapmeetError` for any other failure. Setting `stop` leaves the exchange early, as does
    cancelling; either way, progress is kept on disk.
    """
    ticket = Ticket.parse(ticket) if isinstance(ticket, str) else ticket
    options = options or PeerOptions()
    with Disk(Path(path), in_place=options.in_place) as disk:
        disk.exchange = ticket.exchange
        return await _Runner(disk, ticket, options, credentials, progress).run(stop)


def _default_name(path: Path) -> str:
    """The same after a restart, yet different for cloned cards and for files on one host."""
    host = printable(socket.gethostname().partition(".")[0])[:40]
    node = uuid.getnode()
    hardware = 0 if node & _INVENTED_NODE_BIT else node
    return f"{host}-{block_hash(hardware.to_bytes(8) + os.fsencode(path)).hex()[:6]}"


class _Runner:
    def __init__(
        self,
        disk: Disk,
        ticket: Ticket,
        options: PeerOptions,
        credentials: Credentials | None,
        progress: Callable[[PeerProgress], None] | None,
    ) -> None:
        self._disk, self._options, self._progress = disk, options, progress
        self._endpoint = Endpoint(ticket, credentials, self._receive, self._wrong_version)
        self._data = self._endpoint.link("d", _DATA_KEEPALIVE_SECONDS, self._next_frames)
        self._usage = Usage(self._endpoint.wire.traffic)
        self._rng = np.random.default_rng()
        self._peer = Peer(options.name or _default_name(disk.path), options, self._usage, self._rng)
        self._pacer = Pacer(options.rate) if options.rate else None
        self._worker = Worker(disk)
        self._main_thread = ThreadPoolExecutor(1, "swapmeet-work")
        self._slow_threads = ThreadPoolExecutor(2, "swapmeet-sync")
        self._running: set[asyncio.Future[Job]] = set()
        self._can_upload = asyncio.Event()
        self._shown_at = 0.0

    async def run(self, stop: asyncio.Event | None) -> PeerResult:
        with self._main_thread, self._slow_threads:
            links = asyncio.ensure_future(first_of(self._endpoint.control.run(), self._data.run()))
            try:
                await first_of(
                    self._trade(), asyncio.shield(links), (stop or asyncio.Event()).wait()
                )
            finally:
                try:
                    await self._wind_up()
                finally:
                    links.cancel()
                    await asyncio.gather(links, return_exceptions=True)
        return await self._result()

    async def _trade(self) -> None:
        peer, endpoint, control = self._peer, self._endpoint, self._endpoint.control
        connections, was_ready = 0, False
        while not peer.ended:
            if control.connections > connections:
                if connections:
                    self._data.restart()
                connections = control.connections
            if control.ready and not was_ready:
                peer.greet()
            was_ready = control.ready
            endpoint.subscribe(self._data, peer.data_topics())
            seconds = peer.tick(time.monotonic(), subscribed=self._data.ready)
            endpoint.subscribe(self._data, peer.data_topics())
            endpoint.subscribe(control, peer.control_topics())
            endpoint.wire.max_message_bytes = peer.max_message_bytes
            endpoint.post(peer.outbox)
            self._start_jobs()
            if peer.trader and peer.trader.sender.has_upload:
                self._can_upload.set()
            self._show()
            if not peer.ended:
                await endpoint.pause(min(seconds, 2 * _PROGRESS_SECONDS))

    async def _wind_up(self) -> None:
        """Put on disk what has arrived, and tell the coordinator."""
        peer = self._peer
        peer.wind_up()
        if not isinstance(peer.failure, IncompleteError | AbandonedError) or not peer.trader:
            self._disk.stopping.set()
        self._start_jobs()
        while self._running:
            await asyncio.wait(self._running)
            self._start_jobs()
        if peer.trader and self._options.capacity is not None:
            await asyncio.to_thread(self._disk.record_spent, peer.trader.sender.spent)
        usage.measure(self._usage)
        peer.say_goodbye()
        self._endpoint.post(peer.outbox)
        await self._endpoint.flush()
        self._shown_at = 0.0
        self._show()

    async def _result(self) -> PeerResult:
        peer, trader, failure = self._peer, self._peer.trader, self._peer.failure
        if trader and peer.stage == Stage.COMPLETE:
            is_closed = isinstance(failure, IncompleteError)
            await asyncio.to_thread(self._disk.confirm, is_last_run=is_closed)
            return PeerResult(
                name=peer.name,
                manifest_id=trader.index.manifest.id,
                sent_packets=trader.sender.spent,
                published_bytes=self._usage.traffic.published,
                delivered_bytes=self._usage.traffic.delivered,
            )
        if failure is None:
            raise StoppedError("stopped; run the same command again to resume")
        if isinstance(failure, AbandonedError):
            problem = self._problem or "is it running, and is this its ticket?"
            raise SwapmeetError(f"{failure}: {problem}")
        if isinstance(failure, IncompleteError) and trader:
            lacking = trader.index.describe(~trader.stock.known)
            kept = "what it has is kept for the next try"
            if lacking in str(failure):
                raise IncompleteError(
                    f"{failure}; {self._disk.path.name} is unfinished, and {kept}"
                )
            raise IncompleteError(f"{failure}; {self._disk.path.name} lacks {lacking}, and {kept}")
        raise failure

    @property
    def _problem(self) -> str | None:
        return self._endpoint.control.problem

    def _receive(self, message: Message) -> None:
        loss = self._options.loss
        if not (loss and isinstance(message, Packets) and self._rng.random() < loss):
            self._peer.receive(message)

    def _wrong_version(self, error: VersionError) -> None:
        if not self._peer.trader:
            raise error

    async def _next_frames(self) -> list[tuple[str, bytes]]:
        while not (upload := self._peer.next_upload()):
            self._can_upload.clear()
            await self._can_upload.wait()
        self._endpoint.wake()
        frames = self._endpoint.wire.encode(*upload)
        if self._pacer:
            await asyncio.sleep(self._pacer.delay(self._usage.traffic.published, time.monotonic()))
        return frames

    def _start_jobs(self) -> None:
        loop = asyncio.get_running_loop()
        for job in self._peer.jobs:
            thread = self._slow_threads if isinstance(job, Finish | Sync) else self._main_thread
            future = loop.run_in_executor(thread, self._work, job)
            future.add_done_callback(self._job_done)
            self._running.add(future)
        self._peer.jobs.clear()

    def _work(self, job: Job) -> Job:
        started = time.monotonic()
        self._worker.run(job)
        if isinstance(job, Scan):
            self._usage.scan_seconds += time.monotonic() - started
        elif isinstance(job, Finish):
            self._usage.finish_seconds += time.monotonic() - started
        return job

    def _job_done(self, future: asyncio.Future[Job]) -> None:
        self._running.discard(future)
        try:
            self._peer.finish_job(future.result())
        except StoppedError:
            pass
        except Exception as error:
            self._endpoint.fail(error)
        self._endpoint.wake()

    def _show(self) -> None:
        now, trader, disk = time.monotonic(), self._peer.trader, self._disk
        if now < self._shown_at + _PROGRESS_SECONDS:
            return
        self._shown_at = now
        usage.measure(self._usage)
        if not self._progress:
            return
        retrying = f"{self._problem}; trying for up to {self._options.patience:g} s"
        self._progress(
            PeerProgress(
                scanned=1.0 if trader else min(disk.scanned_bytes / (disk.scan_bytes or 1), 1.0),
                rank=trader.stock.rank if trader else 0,
                blocks=trader.index.manifest.blocks if trader else 0,
                sent_packets=trader.sender.spent if trader else 0,
                complete=self._peer.stage == Stage.COMPLETE,
                note=printable(retrying if self._problem else self._peer.note),
            )
        )
