"""What is in a stored release, and whether that is what was signed."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from blake3 import blake3

from ...protocol.base.files import explained
from ...protocol.base.syncing import sync_all
from ...protocol.content.folders import stream_at, under
from ...protocol.content.hashing import hash_content
from ...protocol.content.index import BlockIndex
from ...protocol.content.listing import Entry, Kind, Listing
from ...protocol.content.manifest import Manifest, listing_of, metadata_of
from ...protocol.errors import SwapmeetError
from .statements import Release, SignedRelease
from .store import Store


class ContentStore(Store):
    """A `Store` that also reads content. That takes NumPy, which an idle device does without."""

    def manifest(self, signed: SignedRelease) -> Manifest:
        manifest = Manifest.load(path := self.manifest_path(signed.number))
        if not describes(signed.release, manifest):
            raise SwapmeetError(f"{path} is not the manifest that was signed")
        return manifest

    def finish(self, signed: SignedRelease, manifest: Manifest) -> None:
        with explained("write", self.folder, SwapmeetError):
            sync_all([os.fsencode(self.path(signed).parent), os.fsencode(self.folder.parent)])
        manifest.save(self.manifest_path(signed.number))

    def copy(self, source: SignedRelease, signed: SignedRelease) -> None:
        """For equal content. The two share their files where the disk allows."""
        manifest = self.manifest(source)
        self.remove(signed.number)
        path, made = self.begin(signed), list[bytes]()
        with explained("copy", self.path(source), SwapmeetError):
            for entry in entries_of(manifest):
                old, new = under(self.path(source), entry.path), under(path, entry.path)
                if entry.kind == Kind.FOLDER:
                    os.mkdir(new)
                elif entry.kind == Kind.LINK:
                    os.symlink(entry.target, new)
                else:
                    _link_or_copy(old, new)
                made.append(new)
            sync_all(made)
        self.finish(signed, manifest)

    def verify(self, signed: SignedRelease) -> bool:
        """Read it all. One that is not what was signed no longer counts as whole."""
        with suppress(OSError, SwapmeetError):
            if _is_exact(self.path(signed), self.manifest(signed)):
                return True
        self.distrust(signed.number)
        return False


def describes(release: Release, manifest: Manifest) -> bool:
    return (manifest.id, hash_metadata(manifest)) == release.content_id


def hash_metadata(manifest: Manifest) -> str:
    return blake3(metadata_of(manifest).to_bytes()).hexdigest()


def entries_of(manifest: Manifest) -> list[Entry]:
    listing = listing_of(manifest)
    return listing.entries if listing else [Entry(b"", Kind.FILE, 0, manifest.size)]


def _is_exact(path: Path, manifest: Manifest) -> bool:
    entries, errors = entries_of(manifest), list[OSError]()
    for entry in entries:
        place = under(path, entry.path)
        if os.path.islink(place) != (entry.kind == Kind.LINK):
            return False
        if entry.kind == Kind.LINK and os.readlink(place) != entry.target:
            return False
        if entry.is_file and not (os.path.isfile(place) and os.path.getsize(place) == entry.size):
            return False
    stream = stream_at(path, Listing(entries, manifest.block_size), errors.append)
    digests = hash_content(stream.read, manifest.size, manifest.block_size, lambda _: None).digests
    index = BlockIndex(manifest)
    return not errors and bool((index.identify(digests) == index.first_twin).all())


def _link_or_copy(source: bytes, path: bytes) -> None:
    try:
        os.link(source, path)
    except OSError:
        shutil.copyfile(source, path)
