"""Patches between the releases in a store. Both functions are for a thread, and heed `stopping`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from threading import Event

from ...protocol.base.files import explained
from ...protocol.content.hashing import block_hash
from ...protocol.content.index import BlockIndex
from ...protocol.content.manifest import Manifest
from ...protocol.errors import InputError, StoppedError, SwapmeetError
from ..releases.contents import ContentStore, describes
from ..releases.statements import Release, SignedRelease
from ..transfers import SignedDisk
from ..wire.messages import Patch
from . import making, reading
from .content import Content, Outline
from .format import PatchError


def make(
    store: ContentStore, signed: SignedRelease, base: SignedRelease, stopping: Event
) -> Patch | None:
    """None if it would be no smaller than the blocks."""
    manifest, earlier = store.manifest(signed), store.manifest(base)
    most_bytes, draft = making.most_useful_bytes(manifest, earlier), store.patch_path(signed, "new")
    versions = store.path(signed), manifest, store.path(base), earlier
    try:
        with explained("write", draft, SwapmeetError):
            draft.parent.mkdir(exist_ok=True)
            with draft.open("wb") as file:
                for record in making.records(*versions, partial(_check, stopping)):
                    if file.tell() + len(record) > most_bytes:
                        return None
                    file.write(record)
            made = Manifest.of_file(draft)
            draft.replace(store.patch_path(signed, made.id))
    finally:
        with suppress(OSError):
            draft.unlink()
    return Patch(made.id, made.size)


def apply(
    store: ContentStore, signed: SignedRelease, base: SignedRelease, patch_id: str, stopping: Event
) -> None:
    """Build the release in the store. `PatchError` means that this patch and base never will.

    Nothing is written until the result is known to be what was signed. So it is made twice.
    """
    unpacked = partial(_unpacked, store, signed, base, patch_id)
    with unpacked() as (outline, blocks):
        manifest = _signed_manifest(signed.release, outline, blocks, stopping)
    index, path = BlockIndex(manifest), store.begin(signed)
    with SignedDisk(signed.release, path, "patch") as disk, unpacked() as (_, blocks):
        disk.stopping = stopping
        known = disk.scan(index).known
        for number, block in enumerate(blocks):
            _check(stopping)
            if not known[number]:
                if not index.matches(number, block):
                    raise PatchError("or its base has changed while it was applied")
                disk.write({number: block})
        if not disk.finish():
            raise SwapmeetError(f"{path} does not read back as it was written")
        disk.confirm(is_last_run=True)
    store.finish(signed, manifest)


@contextmanager
def _unpacked(
    store: ContentStore, signed: SignedRelease, base: SignedRelease, patch_id: str
) -> Iterator[tuple[Outline, Iterator[memoryview]]]:
    try:
        earlier = store.manifest(base)
    except SwapmeetError as error:
        raise PatchError(f"has no base ({error})") from None
    content, outline = Content.at(store.path(base), earlier), Outline.of(earlier)
    del earlier  # Its hashes are of no use here.
    try:
        with store.patch_path(signed, patch_id).open("rb") as file:
            yield reading.unpack(file, signed.release.size, content, outline)
    except OSError as error:
        name = os.fsdecode(error.filename or "it")
        raise PatchError(f"needs {name}, which cannot be read ({error.strerror})") from None


def _signed_manifest(
    release: Release, outline: Outline, blocks: Iterator[memoryview], stopping: Event
) -> Manifest:
    hashes = bytearray()
    for block in blocks:
        _check(stopping)
        hashes += block_hash(block)
    with suppress(InputError):
        if describes(release, manifest := outline.with_hashes(release.size, bytes(hashes))):
            return manifest
    raise PatchError("does not make what was signed, so the release in use has probably changed")


def _check(stopping: Event) -> None:
    if stopping.is_set():
        raise StoppedError("stopped")
