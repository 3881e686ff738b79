"""Does a hub's long jobs, on its store and through its broker, and tells it how each has ended."""

import asyncio
import logging
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from ...coordinator.options import CoordinatorOptions
from ...peer.options import PeerOptions
from ...protocol.base.text import printable
from ...protocol.content.compression import HAS_ZSTD
from ...protocol.content.manifest import Manifest
from ...protocol.errors import SwapmeetError
from ...protocol.transport.event_loop import until_cancelled
from ...protocol.wire.address import Address
from .. import transfers
from ..offering import offer
from ..patches import files
from ..releases.contents import ContentStore
from ..wire.link import Link
from .costs import outcome_of
from .distribution import Exchange, Intake
from .logic import Hub, Job
from .patches import Patching
from .roster import HUB_NAME

log = logging.getLogger(__name__)

_WEIGHT = 1e6  # So it sends only what no device has.
_WEIGHT_AT_A_SITE = 1e-3  # There a device's packets would cross the site's link twice.


class Worker:
    def __init__(
        self, hub: Hub, store: ContentStore, broker: Address, options: CoordinatorOptions
    ) -> None:
        self._hub, self._store, self._broker, self._options = hub, store, broker, options

    async def do(self, job: Job, link: Link) -> None:
        match job:
            case Intake():
                await self._take_in(job, link)
            case Patching():
                await self._make(job)
            case Exchange():
                await self._coordinate(job, link)

    async def _take_in(self, intake: Intake, link: Link) -> None:
        store, signed, error = self._store, intake.signed, ""
        try:
            if intake.source:
                await asyncio.to_thread(store.copy, intake.source, signed)
            else:
                options, never = PeerOptions(name=HUB_NAME), asyncio.Event()
                await transfers.fetch(link, intake.key, signed, store, options, never)
        except (SwapmeetError, OSError) as failure:
            error = str(failure)
        self._hub.finish_intake(intake, error)

    async def _make(self, job: Patching) -> None:
        """A patch between damaged copies would cost every device a try."""
        signed, base, patch, lost = job.rollout.signed, job.base.signed, None, []
        try:
            for rollout in (job.rollout, job.base) if HAS_ZSTD else ():
                if not await asyncio.to_thread(self._store.verify, rollout.signed):
                    log.warning("the hub's copy of release %d is damaged", rollout.signed.number)
                    lost.append(rollout)
            if HAS_ZSTD and not lost:
                patch = await until_cancelled(partial(files.make, self._store, signed, base))
        except SwapmeetError as error:
            log.warning("cannot make a patch for release %d: %s", signed.number, error)
        if patch:
            told = "the patch from release %d to %d has %s bytes"
            log.info(told, base.number, signed.number, f"{patch.size:,}")
        elif not lost:
            log.info("devices on release %d get release %d by blocks", base.number, signed.number)
        self._hub.finish_patching(job, patch, lost)

    async def _coordinate(self, exchange: Exchange, link: Link) -> None:
        options, signed = self._options, exchange.rollout.signed
        own, distant = PeerOptions(name=HUB_NAME, weight=_WEIGHT), None
        if exchange.site and exchange.peers > 2:
            is_far = not (options.multicast or options.multicast_rate)
            own = replace(own, weight=_WEIGHT_AT_A_SITE, no_multicast=is_far)
            options, distant = replace(options, multicast=True), HUB_NAME
        outcome, is_held = None, True
        try:
            manifest, path = await asyncio.to_thread(self._content_of, exchange)
            serve = partial(transfers.serve, link, exchange.key, manifest, path, own, None)
            parts = link, exchange.key, manifest, exchange.peers, serve, options
            report = await offer(*parts, broker=self._broker, distant=distant)
            outcome = outcome_of(report, exchange)
        except (SwapmeetError, OSError) as error:
            log.warning("an exchange of release %d has failed: %s", signed.number, error)
            is_held = await asyncio.to_thread(self._is_sound, exchange)
        if outcome and (unshared := outcome.traffic.unshared):
            told = (
                "multicast did not reach %d of the devices at %s, so each was sent its own copy; "
                "check that the site is one LAN, and that none has --no-multicast"
            )
            log.warning(told, unshared, printable(exchange.site))
        self._hub.finish_exchange(exchange, outcome, is_held=is_held)

    def _content_of(self, exchange: Exchange) -> tuple[Manifest, Path]:
        return transfers.content_of(self._store, exchange.rollout.signed, exchange.patch)

    def _is_sound(self, exchange: Exchange) -> bool:
        with suppress(SwapmeetError):
            if exchange.patch:
                return bool(self._content_of(exchange))
            return self._store.verify(exchange.rollout.signed)
        return False
