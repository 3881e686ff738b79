"""Opening and running an exchange or a merge."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..protocol import Credentials, Manifest
from ..protocol.base import limits
from ..protocol.base.checks import check_peer_count, check_range
from ..protocol.base.files import StrPath
from ..protocol.content.manifest import is_of_folder
from ..protocol.errors import IncompleteError, StoppedError
from ..protocol.transport.event_loop import first_of
from ..protocol.transport.executors import ThreadExecutor
from ..protocol.wire import topics, usage
from ..protocol.wire.frames import Wire
from ..protocol.wire.labels import UNNAMED_FOLDER, label_of
from ..protocol.wire.records import Label, Usage
from ..protocol.wire.ticket import address_of
from .hosting import Host, HostingOptions, Show, hosted
from .logic import Coordinator
from .merging.logic import Merger
from .options import CoordinatorOptions, parse_sha256
from .report import Report
from .report_builder import build_report
from .status import ExchangeStatus
from .status_builder import StatusBuilder

log = logging.getLogger(__name__)

_BOUND_AFTER_STOP_SECONDS = 3.0


class Exchange:
    """An open exchange, from `open_exchange`. Give its `ticket` to the peers, and `run` it."""

    def __init__(self, host: Host, sha256: bytes | None = None) -> None:
        self.ticket = host.ticket
        self._host, self._sha256 = host, sha256
        self._status = StatusBuilder()
        host.node.executor = ThreadExecutor()

    def status(self) -> ExchangeStatus:
        """Before, during or after `run`."""
        return self._status.build(self._host.node.logic, self._host.problem)

    async def run(
        self, *, progress: Show | None = None, stop: asyncio.Event | None = None
    ) -> Report:
        """Coordinate until the exchange closes. The report says whether all peers are `complete`.

        Setting `stop` ends it early; unless all are complete, they will wait for a restart.
        """
        logic, stop = self._host.node.logic, stop or asyncio.Event()
        await self._host.run(progress, stop)
        if isinstance(logic, Merger):
            self._status.report = await self._try_guesses(logic, progress, stop)
        else:
            self._status.report = await _report_of(logic, stop)
        return self._status.report

    async def _try_guesses(
        self, merger: Merger, progress: Show | None, stop: asyncio.Event
    ) -> Report:
        """Only the last try is reported on, once no peer is waiting for the next."""
        node, tried, agreement_bytes = self._host.node, None, 0
        while merger.guess:
            bytes_before = node.wire.traffic.published + node.wire.traffic.delivered
            peers, options = len(merger.names), merger.options
            options = replace(options, wait=options.patience)  # They were all here a moment ago.
            node.successor = partial(
                _coordinator, merger.guess, peers, options, node.wire, None, self._sha256
            )
            await self._host.run(progress, stop)
            if isinstance(node.logic, Merger):  # It was stopped before the try began.
                break
            tried, agreement_bytes = node.logic, bytes_before
            if not tried.is_guess_wrong:
                break
            merger.resume()
            node.logic = merger
            await self._host.run(progress, stop)
        if not tried:
            raise (StoppedError if stop.is_set() else IncompleteError)(merger.reason)
        report = await _report_of(tried, stop)
        report.agreement_bytes, report.reason = agreement_bytes, merger.reason or report.reason
        return report


def open_exchange(
    manifest: Manifest,
    peers: int,
    options: CoordinatorOptions | None = None,
    *,
    listen: str | None = None,
    advertise: str | None = None,
    broker: str | None = None,
    credentials: Credentials | None = None,
    ticket_file: StrPath | None = None,
    topic_prefix: str | None = None,
    file: StrPath | None = None,
) -> AbstractAsyncContextManager[Exchange]:
    """Start or reach a broker, for an exchange that begins once `peers` have advertised.

    `listen` is the embedded broker's `HOST:PORT`, by default a free loopback port; `broker` is
    the URL of another. `advertise` is the host to put in the ticket. An existing `ticket_file`
    resumes its exchange. `topic_prefix` goes before every topic, and into the ticket. `receive`
    takes the name, executable bit and time of `file`.
    """
    label = None if file is None else label_of(Path(file))
    hosting = HostingOptions(listen, advertise, broker, credentials, ticket_file, topic_prefix)
    return opened(hosting, peers, coordinator_for(manifest, peers, options, label))


def open_merge(
    sha256: str,
    peers: int,
    options: CoordinatorOptions | None = None,
    *,
    size: int | None = None,
    block_size: int | None = None,
    listen: str | None = None,
    advertise: str | None = None,
    broker: str | None = None,
    credentials: Credentials | None = None,
    ticket_file: StrPath | None = None,
    topic_prefix: str | None = None,
) -> AbstractAsyncContextManager[Exchange]:
    """As `open_exchange`, for peers that have only broken copies of the file with this digest."""
    digest = parse_sha256(sha256)
    check_range("the size in bytes", size, 0, limits.MAX_FILE_BYTES)
    check_range(
        "the block size in bytes", block_size, limits.MIN_BLOCK_BYTES, limits.MAX_BLOCK_BYTES
    )
    merger = Merger(
        digest, peers, size, block_size, options or CoordinatorOptions(), np.random.default_rng()
    )
    hosting = HostingOptions(listen, advertise, broker, credentials, ticket_file, topic_prefix)
    return opened(hosting, peers, lambda _: merger, digest)


def coordinator_for(
    manifest: Manifest,
    peers: int,
    options: CoordinatorOptions | None,
    label: Label | None = None,
    *,
    is_one_host: bool = False,
    distant: str | None = None,
) -> Callable[[Wire], Coordinator]:
    """`is_one_host` keeps multicast on this host, wherever the broker is.

    `distant` names the source of an exchange whose other members are one site.
    """
    options = options or CoordinatorOptions()
    return partial(
        _coordinator,
        manifest,
        peers,
        options,
        label=label,
        is_one_host=is_one_host,
        distant=distant,
    )


@asynccontextmanager
async def opened(
    hosting: HostingOptions,
    peers: int,
    first_logic: Callable[[Wire], Coordinator | Merger],
    sha256: bytes | None = None,
) -> AsyncIterator[Exchange]:
    check_peer_count(peers)
    async with hosted(hosting, peers, first_logic) as host:
        yield Exchange(host, sha256)


def _coordinator(
    manifest: Manifest,
    peers: int,
    options: CoordinatorOptions,
    wire: Wire,
    label: Label | None,
    sha256: bytes | None = None,
    *,
    is_one_host: bool = False,
    distant: str | None = None,
) -> Coordinator:
    ttl = 0 if address_of(wire.ticket).is_loopback or is_one_host else 1
    used, rng = Usage(wire.traffic), np.random.default_rng()
    if not label and is_of_folder(manifest):
        label = UNNAMED_FOLDER
    levels = topics.levels_under(address_of(wire.ticket).topic_prefix)
    return Coordinator(
        manifest,
        peers,
        options,
        used,
        rng,
        ttl=ttl,
        label=label,
        sha256=sha256,
        levels=levels,
        distant=distant,
    )


async def _report_of(logic: Coordinator, stop: asyncio.Event) -> Report:
    """A stop cuts short the search for the bound, unless it was what closed a complete exchange."""
    executor, was_closed_by_stop = ThreadExecutor(), stop.is_set() and logic.is_complete

    async def lose_patience() -> None:
        await (asyncio.Event() if was_closed_by_stop else stop).wait()
        await asyncio.sleep(_BOUND_AFTER_STOP_SECONDS)

    try:
        drawing = executor.submit(partial(build_report, logic))
        await first_of(asyncio.wrap_future(drawing), lose_patience())
    finally:
        executor.interrupt()
    if drawing.done():
        report = drawing.result()
    else:
        log.warning("stopped before the bound was worked out, so the report has none")
        for member in logic.roster:
            member.inventory.forget_origin()
        report = build_report(logic)
    usage.measure(logic.usage)  # Working out the bound is part of its cost.
    report.coordinator.cpu_seconds = round(logic.usage.cpu_seconds, 3)
    report.coordinator.peak_memory_bytes = logic.usage.peak_memory_bytes
    return report
