"""Runs a peer's logic over MQTT and a real disk.

Data has a connection of its own, so that heartbeats never queue behind it on a slow link.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..protocol import Credentials, Ticket
from ..protocol.base.files import StrPath
from ..protocol.base.text import printable
from ..protocol.base.timing import HEARTBEAT_SECONDS, SILENCE_SECONDS
from ..protocol.errors import IncompleteError, StoppedError, SwapmeetError, VersionError
from ..protocol.transport.endpoint import Endpoint
from ..protocol.transport.mqtt.link import first_of
from ..protocol.wire import topics, usage
from ..protocol.wire.messages import Message, Packets, Stage, Usage
from .logic import AbandonedError, Peer
from .names import default_name, name_after
from .options import PeerOptions
from .pacing import Pacer
from .storage.disk import Disk
from .storage.worker import Worker
from .trading.jobs import Finish, Job, Scan, Sync

log = logging.getLogger(__name__)

# The longest that the broker allows, as pings queue behind data. The control link notices failures.
_DATA_KEEPALIVES_SECONDS = (600, 120, 60, 30, 10)
_PROGRESS_SECONDS = 0.1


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
    kept_as: Path | None = None
    """Where the earlier file is, if data would have been lost with it."""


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
    with Disk(
        Path(path), ticket.exchange, in_place=options.in_place, no_backup=options.no_backup
    ) as disk:
        return await _Runner(disk, ticket, options, credentials, progress).run(stop)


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
        self._usage, self._rng = Usage(), np.random.default_rng()
        name = options.name or disk.ledgers.name() or default_name(disk.path)
        rename = None if options.name else self._rename
        self._peer = Peer(name, options, self._usage, self._rng, rename)
        self._endpoint = Endpoint(
            ticket, credentials, self._peer.inbox, self._receive, self._wrong_version
        )
        self._data = self._endpoint.link("d", _DATA_KEEPALIVES_SECONDS, self._next_frames)
        self._usage.traffic = self._endpoint.wire.traffic
        self._data_down_since, self._is_pacing = math.inf, False
        self._pacer = Pacer(options.rate) if options.rate else None
        self._worker = Worker(disk)
        self._main_thread = ThreadPoolExecutor(1, "swapmeet-work")
        self._slow_threads = ThreadPoolExecutor(2, "swapmeet-sync")
        self._running: set[asyncio.Future[Job]] = set()
        self._can_upload = asyncio.Event()
        self._shown_at = 0.0

    async def run(self, stop: asyncio.Event | None) -> PeerResult:
        with self._main_thread, self._slow_threads:
            links = asyncio.ensure_future(first_of(self._endpoint.run(), self._data.run()))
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
            self._watch_data_link()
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

    def _watch_data_link(self) -> None:
        """The logic notices only that the control link is down, by the coordinator's silence."""
        peer, now, problem = self._peer, time.monotonic(), self._data.problem
        peer.is_backlogged = self._data.probe(is_wanted=peer.is_stalled) or self._is_pacing
        if not problem or self._endpoint.control.problem:
            self._data_down_since = math.inf
        elif now - min(self._data_down_since, now) > max(self._options.patience, SILENCE_SECONDS):
            peer.end(SwapmeetError(f"a peer needs a second connection, for data: {problem}"))
        else:
            self._data_down_since = min(self._data_down_since, now)

    def _rename(self, taken: str) -> str:
        self._disk.ledgers.record_name(name := name_after(taken))
        return name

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
            if failure and not is_closed:
                log.warning("no longer serving the file, which is kept: %s", self._explain(failure))
            await asyncio.to_thread(self._disk.confirm, is_last_run=is_closed)
            return PeerResult(
                name=peer.name,
                manifest_id=trader.index.manifest.id,
                sent_packets=trader.sender.spent,
                published_bytes=self._usage.traffic.published,
                delivered_bytes=self._usage.traffic.delivered,
                kept_as=self._disk.kept_as,
            )
        if failure is None:
            raise StoppedError("stopped; run the same command again to resume")
        if isinstance(failure, IncompleteError) and trader:
            name, lacking = self._disk.path.name, trader.index.describe(~trader.stock.known)
            state = "is unfinished" if lacking in str(failure) else f"lacks {lacking}"
            if trader.stock.rank > np.count_nonzero(~trader.index.distinct):
                raise IncompleteError(f"{failure}; {name} {state}, and what it has is kept")
            raise IncompleteError(f"{failure}; nothing of {name} has arrived")
        raise self._explain(failure)

    def _explain(self, failure: SwapmeetError) -> SwapmeetError:
        if not isinstance(failure, AbandonedError):
            return failure
        doubts = f"is it running, and is this its ticket? At a broker, {topics.ALLOW_ALL}"
        cause = self._endpoint.control.problem or self._endpoint.suspicion or doubts
        return SwapmeetError(f"{failure}: {cause}")

    @property
    def _problem(self) -> str | None:
        return self._endpoint.control.problem or self._data.problem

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
            seconds = self._pacer.delay(self._usage.traffic.published, time.monotonic())
            self._is_pacing = seconds > HEARTBEAT_SECONDS
            try:
                await asyncio.sleep(seconds)
            finally:
                self._is_pacing = False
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
