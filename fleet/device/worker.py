"""Does a device's tasks on the content of releases: exchanging, patching and verifying."""

import asyncio
import logging
from functools import partial
from pathlib import Path

from ...protocol.errors import StoppedError, SwapmeetError, explaining_thread_limit
from ...protocol.transport.event_loop import first_of, until_cancelled
from .. import transfers
from ..patches import files
from ..patches.format import PatchError
from ..releases.contents import ContentStore
from ..wire.link import Access
from .jobs import Exchanging, Patching, Result, Task, Verify

log = logging.getLogger(__name__)


class Worker:
    def __init__(self, releases: Path) -> None:
        self._store = ContentStore(releases)

    async def run(self) -> None:
        """Until it is cancelled. Unlike a `WorkerProcess`, it has nothing to keep going."""
        await asyncio.Future()

    async def do(self, task: Task, link: Access, stop: asyncio.Event) -> Result:
        try:
            with explaining_thread_limit():
                await self._do(task, link, stop)
        except StoppedError:
            return Result(was_stopped=True)
        except (SwapmeetError, OSError) as error:
            return Result(str(error), is_patch_useless=isinstance(error, PatchError))
        return Result()

    async def _do(self, task: Task, link: Access, stop: asyncio.Event) -> None:
        match task:
            case Verify():
                await self._verify(task)
            case Patching():
                await self._apply(task, stop)
            case Exchanging() if task.transfer.role == "fetch":
                await self._fetch(task, link, stop)
            case Exchanging():
                await self._serve(task, link, stop)

    async def _verify(self, task: Verify) -> None:
        if not await asyncio.to_thread(self._store.verify, task.release):
            raise SwapmeetError(f"release {task.release.number} has changed on this device's disk")

    async def _apply(self, task: Patching, stop: asyncio.Event) -> None:
        log.info("applying the patch for release %d", task.release.number)
        work = partial(files.apply, self._store, task.release, task.base, task.patch_id)
        await first_of(applying := asyncio.ensure_future(until_cancelled(work)), stop.wait())
        if applying.cancelled():
            raise StoppedError("stopped")

    async def _fetch(self, task: Exchanging, link: Access, stop: asyncio.Event) -> None:
        key, signed, store = task.transfer.key, task.release, self._store
        if patch := task.transfer.patch:
            log.info("fetching release %d, as a patch", signed.number)
            await transfers.fetch_patch(link, key, signed, patch, store, task.options, stop)
        else:
            log.info("fetching release %d", signed.number)
            await transfers.fetch(link, key, signed, store, task.options, stop)

    async def _serve(self, task: Exchanging, link: Access, stop: asyncio.Event) -> None:
        transfer, signed = task.transfer, task.release
        manifest, path = await asyncio.to_thread(
            transfers.content_of, self._store, signed, transfer.patch
        )
        serve = partial(transfers.serve, link, transfer.key, manifest, path, task.options, stop)
        if transfer.role == "serve":
            await serve()
        else:
            from ..offering import offer

            log.info("giving release %d back to the hub", signed.number)
            await offer(link, transfer.key, manifest, 2, serve)
