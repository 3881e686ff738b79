"""A manifest as it travels: with its metadata, its listing compressed, and its hashes cut short.

Eight bytes of a hash are enough to tell which block is which, and whether it came right. A peer
works the full hashes out as it goes, and its content is exact once they make the manifest's id. If
they do not, it fetches the manifest in full.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated

import msgspec
import numpy as np

from ..base.limits import MAX_LISTING_BYTES
from ..errors import InputError, MessageError
from .compression import compress, expand
from .hashing import HASH_BYTES, block_hash
from .lookup import Lookup
from .manifest import Manifest
from .metadata import Metadata

SHORT_HASH_BYTES = 8
_LISTING_LEVEL = 9
_Size = Annotated[int, msgspec.Meta(ge=0, le=MAX_LISTING_BYTES)]


class _Brief(msgspec.Struct, array_like=True):
    size: int
    block_size: int
    is_abridged: bool
    hashes: memoryview
    listing: bytes | None
    listing_size: _Size
    metadata: bytes = b""
    metadata_size: _Size = 0


@dataclass(frozen=True)
class _Abridged(Manifest):
    _id: str = field(default="", repr=False)
    _HASH_BYTES = SHORT_HASH_BYTES

    @cached_property
    def id(self) -> str:
        return self._id


def to_brief(manifest: Manifest, *, abridge: bool, shrink: bool) -> bytes:
    hashes, listing = manifest._hashes, manifest._listing
    if abridge := abridge and _are_told_apart(manifest):
        hashes = shortened(hashes, SHORT_HASH_BYTES).tobytes()

    def packed(content: bytes | None) -> tuple[bytes | None, int]:
        shrunk = compress(content, _LISTING_LEVEL) if content and shrink else None
        return shrunk or content, len(content or b"")

    fields = [manifest.size, manifest.block_size, abridge, hashes, *packed(listing)]
    if manifest._metadata:
        fields += packed(manifest._metadata.to_bytes())
    return msgspec.msgpack.encode(fields)


def from_brief(encoded: bytes, manifest_id: str, *, may_be_abridged: bool) -> Manifest:
    """The listing is checked when it is read."""
    try:
        brief = msgspec.msgpack.decode(encoded, type=_Brief)
        listing = brief.listing and bytes(expand(brief.listing, brief.listing_size))
        metadata = Metadata.from_bytes(bytes(expand(brief.metadata, brief.metadata_size)))
    except (msgspec.DecodeError, RecursionError, MessageError) as error:
        raise InputError(f"the manifest is damaged: {error}") from None
    # A view saves a copy of the hashes, but would keep a second copy of any listing alive.
    hashes = bytes(brief.hashes) if listing else brief.hashes
    parts = brief.size, brief.block_size, hashes, listing, None, metadata
    if brief.is_abridged and may_be_abridged:
        return _Abridged(*parts, _id=manifest_id)
    if (manifest := Manifest(*parts)).id != manifest_id:
        raise InputError(f"the coordinator offers manifest {manifest_id}, and sent another")
    return manifest


def shortened(digests: bytes | memoryview, kept_bytes: int) -> np.ndarray:
    """The start of each full hash."""
    return np.ndarray(len(digests) // HASH_BYTES, f"V{kept_bytes}", digests, 0, HASH_BYTES)


def _are_told_apart(manifest: Manifest) -> bool:
    """Whether blocks that differ, from one another or from zeros, differ in their short hashes."""
    zero_digest = block_hash(bytes(manifest.block_size))
    short, full = (shortened(manifest._hashes, kept) for kept in (SHORT_HASH_BYTES, HASH_BYTES))
    seems_zero = short == np.void(zero_digest[:SHORT_HASH_BYTES])
    return Lookup(full).keys_are_short and np.array_equal(seems_zero, full == np.void(zero_digest))
