"""Moving a release's content, by an ordinary exchange on the fleet's broker."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..peer import PeerOptions
from ..peer.runner import run_on
from ..peer.storage.disk import Disk
from ..peer.storage.source import Source
from ..peer.transfer.jobs import Found
from ..protocol import Manifest, SwapmeetError, Ticket
from ..protocol.base.files import explained
from ..protocol.content.changes import ChangeDetector
from ..protocol.content.index import BlockIndex
from ..protocol.content.manifest import is_of_folder
from ..protocol.wire.records import Label
from ..protocol.wire.ticket import address_of
from .releases.contents import ContentStore, describes
from .releases.statements import Release, SignedRelease
from .wire.link import Access
from .wire.messages import Patch

PATIENCE_SECONDS = 10.0
"""Short, since whoever is left out of one exchange gets another."""
_MOST_SEEDS = 2
_IN_A_STORE = {"no_backup": True, "advice_for_room": ""}


async def fetch(
    link: Access,
    key: bytes,
    signed: SignedRelease,
    store: ContentStore,
    options: PeerOptions,
    stop: asyncio.Event,
) -> None:
    """Build the release in the store, reusing the newest that are there."""
    release, ticket = signed.release, ticket_for(link, key)
    path = await asyncio.to_thread(store.begin, signed)
    seeds = [seed for seed in map(store.path, store.whole()) if seed.exists()][:_MOST_SEEDS]
    with SignedDisk(release, path, ticket.exchange, seeds) as disk:
        await _run(disk, link, key, release.manifest_id, options, stop)
    await asyncio.to_thread(store.finish, signed, disk.manifest)


async def fetch_patch(
    link: Access,
    key: bytes,
    signed: SignedRelease,
    patch: Patch,
    store: ContentStore,
    options: PeerOptions,
    stop: asyncio.Event,
) -> None:
    await asyncio.to_thread(store.begin, signed)
    with explained("create", (path := store.patch_path(signed, patch.id)).parent, SwapmeetError):
        path.parent.mkdir(exist_ok=True)
    with _PatchDisk(patch, path, ticket_for(link, key).exchange) as disk:
        await _run(disk, link, key, patch.id, options, stop)


async def serve(
    link: Access,
    key: bytes,
    manifest: Manifest,
    path: Path,
    options: PeerOptions,
    stop: asyncio.Event | None,
    detector: ChangeDetector | None = None,
) -> None:
    """Nothing is written. It fails at the first block that is not the manifest's."""
    with Source(path, ticket_for(link, key).exchange, detector) as source:
        await _run(source, link, key, manifest.id, options, stop, manifest)


async def _run(
    disk: Disk,
    link: Access,
    key: bytes,
    manifest_id: str,
    options: PeerOptions,
    stop: asyncio.Event | None,
    at_hand: Manifest | None = None,
) -> None:
    options = replace(options, expect=manifest_id, patience=PATIENCE_SECONDS)
    ticket = ticket_for(link, key)
    await run_on(disk, ticket, options, link.credentials, None, stop, link.transport, at_hand)


class _PatchDisk(Disk):
    """Nobody has signed a patch, so its manifest must not be able to fill the disk."""

    def __init__(self, patch: Patch, path: Path, exchange: str) -> None:
        super().__init__(path, exchange, **_IN_A_STORE)
        self._size = patch.size

    def scan(self, index: BlockIndex, sha256: bytes | None = None) -> Found:
        if index.manifest.size != self._size or is_of_folder(index.manifest):
            raise SwapmeetError("the exchange offers something other than the patch")
        return super().scan(index)


class SignedDisk(Disk):
    """A peer pins the manifest's id, which leaves out the metadata."""

    manifest: Manifest

    def __init__(
        self, release: Release, path: Path, exchange: str, seeds: Sequence[Path] = ()
    ) -> None:
        label = Label(b"", release.is_executable, release.modified_ns, release.is_folder)
        super().__init__(path, exchange, delete=True, reuse=seeds, label=label, **_IN_A_STORE)
        self._release = release

    def scan(self, index: BlockIndex, sha256: bytes | None = None) -> Found:
        if not describes(self._release, index.manifest):
            raise SwapmeetError("the exchange offers other metadata than was signed")
        self.manifest = index.manifest
        return super().scan(index)


def content_of(
    store: ContentStore, signed: SignedRelease, patch: Patch | None
) -> tuple[Manifest, Path]:
    """What is to be served. A patch is read for this, so call it in a thread."""
    if not patch:
        return store.manifest(signed), store.path(signed)
    path = store.patch_path(signed, patch.id)
    if (manifest := Manifest.of_file(path)).id != patch.id:
        raise SwapmeetError(f"{path} is damaged")
    return manifest, path


def ticket_for(link: Access, key: bytes) -> Ticket:
    return Ticket(address_of(link.ticket), key)
