"""Runs a device over MQTT, a real disk and a real shell."""

import asyncio
import logging
import os
import random
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ...peer import PeerOptions
from ...protocol import Credentials, SwapmeetError
from ...protocol.base.files import StrPath
from ...protocol.base.memory import release_free_memory
from ...protocol.base.text import printable
from ...protocol.content.compression import HAS_ZSTD
from ...protocol.errors import InputError
from ...protocol.transport.event_loop import first_of, wait_at_most
from ...protocol.wire import topics
from ...protocol.wire.ticket import address_of, issue
from ..releases.statements import SignedRelease
from ..wire.invite import Invite, first_trust, other_nodes_of, ticket_of
from ..wire.link import Link
from ..wire.messages import EVERYONE, Transfer
from .finding import HubFinder
from .folder import DeviceFolder
from .hooks import Hooks
from .jobs import Exchanging, Job, Patching, Prune, Run, Save, Switch, Verify
from .logic import Device
from .options import DeviceOptions
from .worker_process import WorkerProcess

if TYPE_CHECKING:
    from .worker import Worker

log = logging.getLogger(__name__)

_REFUSED_SECONDS = 10.0


async def follow(
    folder: StrPath,
    invite: Invite,
    options: DeviceOptions | None = None,
    *,
    credentials: Credentials | None = None,
    started: Callable[[], None] | None = None,
    stop: asyncio.Event | None = None,
    isolated: bool = False,
) -> None:
    """Keep `folder/current` at the fleet's release, until `stop` is set.

    It raises only as it starts, before it calls `started`. After that it waits out any trouble.
    `isolated` moves content in a child process, as the command does, unless a client id allows
    only one connection.
    """
    if os.name != "posix":
        raise InputError("a fleet's device needs symbolic links and /bin/sh, which Windows lacks")
    options = options or DeviceOptions()
    place = DeviceFolder(Path(folder), options.keep)
    place.check()
    with place.home.locked(f"another swapmeet is already following in {place.path}"):
        place.check_links()
        is_isolated = isolated and not (credentials and credentials.client_id)
        worker = _worker_for(place.store.folder, is_isolated=is_isolated)
        runner = _Runner(place, invite, options, credentials, worker)
        await runner.run(started, stop or asyncio.Event())


class _Runner:
    def __init__(
        self,
        folder: DeviceFolder,
        invite: Invite,
        options: DeviceOptions,
        credentials: Credentials | None,
        worker: "Worker | WorkerProcess",
    ) -> None:
        self._worker = worker
        self._folder, self._options, self._credentials = folder, options, credentials
        self._ticket, self._trust = ticket_of(invite), first_trust(invite)
        self._other_nodes = other_nodes_of(invite)
        state, self._key = folder.state(self._trust), folder.key()
        whole = {release.digest for release in folder.store.whole()}
        name = options.name or printable(socket.gethostname().partition(".")[0])[:40] or "device"
        rng = random.SystemRandom()
        self._device = Device(self._trust, state, whole, name, (options.site or "").strip(), rng)
        self._device.can_patch = HAS_ZSTD
        if state.newest and (patch_id := folder.store.patch_of(state.newest)):
            self._device.patch = state.newest.digest, patch_id
        self._hooks = Hooks(
            {"activate": options.activate, "check": options.check},
            options.timeout,
            folder.home.folder,
        )
        self._device.installer.resume(folder.linked(), has_activated=not self._hooks.is_unstarted())
        self._finder = HubFinder(invite, credentials, self._device.contact)
        self._wake, self._has_job, self._transfer_changed = (asyncio.Event() for _ in range(3))
        self._link = self._new_link()

    async def run(self, started: Callable[[], None] | None, stop: asyncio.Event) -> None:
        nodes = *self._other_nodes, address_of(self._ticket)
        log.info("following the hub at %s", " or ".join(node.endpoint for node in nodes))
        if started:
            started()
        loops = self._stay_connected(stop), self._think(), self._work(), self._exchange()
        await first_of(*loops, self._worker.run())

    def _new_link(self) -> Link:
        listened = [topics.inbox(self._device.contact.run), EVERYONE]
        identity = self._credentials, self._trust, self._key
        return Link(self._ticket, *identity, listened, self._wake, self._other_nodes)

    async def _stay_connected(self, stop: asyncio.Event) -> None:
        contact = self._device.contact
        while not stop.is_set():
            async with (link := self._link).connected() as connection:
                moving = asyncio.ensure_future(self._finder.until_moved(link))
                try:
                    await first_of(asyncio.shield(connection), moving, stop.wait())
                except SwapmeetError as error:  # A wrong clock alone can make TLS fail.
                    self._finder.tell(str(error))
                    await wait_at_most(stop, _REFUSED_SECONDS)
                if stop.is_set():
                    self._device.leave(time.monotonic())
                    link.send(self._device.outbox)
                    await link.transport.flush()
            if not moving.cancelled():
                self._ticket = issue(moving.result(), self._ticket)
            if contact.is_clone:
                log.warning(
                    "another device has this one's key, as a copied card would; renewing it"
                )
                with suppress(SwapmeetError):
                    self._key, contact.is_clone = self._folder.home.make_key(), False
            self._link = self._new_link()

    async def _think(self) -> None:
        device, connection = self._device, None
        while True:
            link, now, before = self._link, time.monotonic(), (device.transfer, device.patching)
            if connection != (connection := (link, link.connections, link.is_ready)):
                device.reconnect(now)
            for message, _ in link.take():
                device.receive(message, now)
            if not device.job and (current := device.installer.state.current):
                is_there = not self._folder.is_gone(current)
                device.installer.inspect(self._folder.linked(), is_there=is_there)
            seconds = device.tick(now)
            link.send(device.outbox)
            device.outbox.clear()
            if device.job:
                self._has_job.set()
            if (device.transfer, device.patching) != before:
                self._transfer_changed.set()
            if not device.transfer:
                link.expect_quiet()
            self._wake.clear()
            await wait_at_most(self._wake, seconds)

    async def _work(self) -> None:
        while True:
            await self._has_job.wait()
            assert self._device.job
            try:
                error = await self._do(self._device.job)
            except SwapmeetError as failure:
                error = str(failure)
            self._has_job.clear()
            self._device.finish_job(error, time.monotonic())
            self._wake.set()

    async def _do(self, job: Job) -> str:
        folder, hooks = self._folder, self._hooks
        match job:
            case Save():
                await asyncio.to_thread(folder.save, job.state)
            case Verify():
                return (await self._worker.do(job, self._link, asyncio.Event())).error
            case Switch():
                await asyncio.to_thread(folder.switch, job.release)
            case Prune():
                await asyncio.to_thread(folder.prune, job)
            case Run() if hooks.has(job.hook):
                if job.hook == "activate":
                    hooks.mark_unstarted()
                with suppress(SwapmeetError):
                    await self._do(Save(job.state))
                return await hooks.run(
                    job.hook, job.release.release, folder.store.path(job.release)
                )
        return ""

    async def _exchange(self) -> None:
        device = self._device
        while True:
            await self._transfer_changed.wait()
            self._transfer_changed.clear()
            if device.patching:
                await self._apply(device.patching)
            elif device.transfer:
                await self._transfer(*device.transfer)
            else:
                continue
            device.is_transferring, device.writing = False, None
            self._wake.set()
            release_free_memory()

    async def _transfer(self, transfer: Transfer, release: SignedRelease) -> None:
        device, given, is_fetching = self._device, self._options, transfer.role == "fetch"
        device.is_transferring, device.writing = True, release if is_fetching else None
        options = PeerOptions(
            name=device.peer_name,
            rate=given.rate,
            no_multicast=given.no_multicast,
            leave_when_done=is_fetching and not given.site,  # It may be the relay.
        )
        task = Exchanging(transfer, release, options)
        result = await self._worker.do(task, self._link, self._transfer_changed)
        if not result.was_stopped:
            device.finish_transfer(transfer, result.error, time.monotonic())

    async def _apply(self, job: Patching) -> None:
        self._device.writing = job.release
        result = await self._worker.do(job, self._link, self._transfer_changed)
        if not result.was_stopped:
            is_useless = result.is_patch_useless
            if result.error and not is_useless:
                is_useless = await asyncio.to_thread(self._folder.give_up_patch, job)
            self._device.finish_patching(job, result.error, time.monotonic(), is_useless=is_useless)


def _worker_for(releases: Path, *, is_isolated: bool) -> "Worker | WorkerProcess":
    if is_isolated:
        return WorkerProcess(releases)
    from .worker import Worker

    return Worker(releases)
