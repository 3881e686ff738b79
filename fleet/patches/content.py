"""A release as a patch sees it: its *outline*, and one stream of all its files' bytes."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Self

import msgspec

from ...protocol.content.folders import stream_at
from ...protocol.content.listing import Listing
from ...protocol.content.manifest import Manifest, metadata_of
from ...protocol.content.metadata import Metadata
from ..releases.contents import entries_of

Step = Callable[[], None]
"""Is called often during a long task, and may raise to stop it."""


class Content(NamedTuple):
    size: int
    read_into: Callable[[int, memoryview], object]

    @classmethod
    def of_bytes(cls, content: bytes) -> Self:
        def read_into(offset: int, into: memoryview) -> None:
            into[:] = memoryview(content)[offset : offset + len(into)]

        return cls(len(content), read_into)

    @classmethod
    def at(cls, path: Path, manifest: Manifest) -> Self:
        """Reading it raises `OSError`."""
        listing = Listing(entries_of(manifest), manifest.block_size)
        return cls(manifest.size, stream_at(path, listing, _raise).read)

    def read(self, offset: int, length: int) -> bytearray:
        """Less at the end, and nothing before the start."""
        found = bytearray(max(min(length, self.size - offset), 0) if offset >= 0 else 0)
        if found:
            self.read_into(offset, memoryview(found))
        return found


class Outline(msgspec.Struct, array_like=True):
    """All of a manifest that cannot be worked out from the content."""

    block_size: int
    listing: bytes | None
    metadata: bytes

    @classmethod
    def of(cls, manifest: Manifest) -> Self:
        return cls(manifest.block_size, manifest._listing, metadata_of(manifest).to_bytes())

    def to_bytes(self) -> bytes:
        return msgspec.msgpack.encode(self)

    def with_hashes(self, size: int, hashes: bytes) -> Manifest:
        metadata = Metadata.from_bytes(self.metadata)
        return Manifest(size, self.block_size, hashes, self.listing, None, metadata)


def _raise(error: OSError) -> None:
    raise error
