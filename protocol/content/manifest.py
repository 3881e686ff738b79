"""The manifest: the content's size, its block size, each block's hash, and a folder's listing."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import ClassVar, Self

import msgspec
from blake3 import blake3

from ..base import limits
from ..base.devices import is_block_device
from ..base.files import StrPath, explained, file_size, write_atomically
from ..base.limits import GIB, KIB, MAX_BLOCK_BYTES, MAX_BLOCKS, MAX_FILE_BYTES, MIN_BLOCK_BYTES
from ..errors import InputError
from .exclusions import Exclusions
from .hashing import HASH_BYTES, block_hash, hash_content
from .listing import Listing
from .metadata import Metadata, load_beside, save_beside
from .snapshot import Snapshot

FILE_FORMAT, FOLDER_FORMAT = 1, 2
_BODIES = {FILE_FORMAT: tuple[int, int, bytes], FOLDER_FORMAT: tuple[int, int, bytes, bytes]}
# The mark stands at both ends, so that a damaged manifest is not taken for a file to share.
MARK = b"\x89swapmeet manifest\n"
_MAX_ENCODED_BYTES = MAX_BLOCKS * HASH_BYTES + limits.MAX_LISTING_BYTES + KIB
_MAX_READINGS = 3


def default_block_size(size: int) -> int:
    """64 KiB, less where that leaves too few blocks to balance, more where it makes too many."""
    block_size = 64 * KIB
    while block_size > KIB and size < 1024 * block_size:
        block_size //= 2
    while block_size < 256 * KIB and size > (1 << 18) * block_size:
        block_size *= 2
    return block_size


def _count_blocks(size: int, block_size: int) -> int:
    if not MIN_BLOCK_BYTES <= block_size <= MAX_BLOCK_BYTES:
        raise InputError(
            f"the block size must be from {MIN_BLOCK_BYTES} bytes to "
            f"{MAX_BLOCK_BYTES // KIB} KiB, not {block_size:,} bytes"
        )
    if not 0 <= size <= MAX_FILE_BYTES:
        raise InputError(f"a file can be at most {MAX_FILE_BYTES // GIB} GiB, not {size:,} bytes")
    blocks = -(-size // block_size)
    if blocks > MAX_BLOCKS:
        raise InputError(
            f"a file can have at most {MAX_BLOCKS:,} blocks, not {blocks:,}; use larger blocks"
        )
    return blocks


@dataclass(frozen=True)
class Manifest:
    """Names the content of a file or a folder, and lets each block of it be checked alone."""

    size: int
    block_size: int
    _hashes: bytes | memoryview = field(repr=False)
    """A view only in a peer, of the brief that it has fetched."""
    _listing: bytes | None = field(default=None, repr=False)
    _rolling: bytes | None = field(default=None, repr=False, compare=False)
    """Known only where the content was read. They are not stored, and are no part of the id."""
    _metadata: Metadata = field(default=Metadata(), repr=False, compare=False)
    _HASH_BYTES: ClassVar[int] = HASH_BYTES

    def __post_init__(self) -> None:
        if len(self._hashes) != _count_blocks(self.size, self.block_size) * self._HASH_BYTES:
            raise InputError("the manifest is damaged: it does not have one hash per block")

    @classmethod
    def of_file(
        cls,
        path: StrPath,
        block_size: int | None = None,
        *,
        progress: Callable[[int, int], None] | None = None,
        exclude: Iterable[str] = (),
    ) -> "Manifest":
        """Hash a file or a folder. `progress` is told the bytes done and the bytes in all.

        `exclude` has patterns, as in a `.gitignore`, for the entries of a folder to leave out.
        """
        return hash_path(Path(path), block_size, progress, exclude)[0]

    @classmethod
    def load(cls, path: StrPath) -> Self:
        path = Path(path)
        file_size(path)
        with explained("read", path), path.open("rb") as file:
            encoded = file.read(_MAX_ENCODED_BYTES)
        try:
            manifest = cls.from_bytes(encoded)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        return replace(manifest, _metadata=load_beside(path, manifest.id))

    def save(self, path: StrPath) -> None:
        """Privacy, hard links and exclusions, if there are any, go to `PATH.metadata`."""
        save_beside(Path(path), self.id, self._metadata)
        write_atomically(Path(path), self.to_bytes())

    @classmethod
    def from_bytes(cls, encoded: bytes) -> Self:
        """Raises `InputError`, and nothing else, for anything but a whole manifest."""
        body = memoryview(encoded)[len(MARK) : -len(MARK) - HASH_BYTES]
        if (encoded[: len(MARK)], encoded[len(MARK) + len(body) :]) != (
            MARK,
            block_hash(body) + MARK,
        ):
            raise InputError("the manifest is damaged; make it again with `swapmeet manifest`")
        try:
            version, content = msgspec.msgpack.decode(body, type=tuple[int, msgspec.Raw])
            if version not in _BODIES:
                raise InputError(f"the manifest has format {version}; upgrade swapmeet to read it")
            manifest = cls(*msgspec.msgpack.decode(content, type=_BODIES[version]))
        except (msgspec.DecodeError, RecursionError) as error:
            raise InputError(f"the manifest is damaged: {error}") from None
        listing_of(manifest)
        return manifest

    def to_bytes(self) -> bytes:
        return b"".join(_encode(self, [self._hashes]))

    @cached_property
    def id(self) -> str:
        """The BLAKE3 hash of the manifest's bytes, in hexadecimal: what `--expect` takes."""
        return id_with(self, [self._hashes])

    @property
    def blocks(self) -> int:
        return len(self._hashes) // self._HASH_BYTES


def id_with(manifest: Manifest, hashes: Iterable[bytes | memoryview]) -> str:
    """The id that it would have with these full hashes, which may come in any number of parts."""
    hasher = blake3()
    for part in _encode(manifest, hashes):
        hasher.update(part)
    return hasher.hexdigest()


def _encode(
    manifest: Manifest, hashes: Iterable[bytes | memoryview]
) -> Iterator[bytes | memoryview]:
    hasher = blake3()
    yield MARK
    for part in _body(manifest, hashes):
        hasher.update(part)
        yield part
    yield hasher.digest() + MARK


def _body(manifest: Manifest, hashes: Iterable[bytes | memoryview]) -> Iterator[bytes | memoryview]:
    """MessagePack in parts, since its encoder would copy the hashes and the listing."""
    listing, nothing = manifest._listing, msgspec.Raw(b"")
    version, tail = (FILE_FORMAT, []) if listing is None else (FOLDER_FORMAT, [nothing])
    yield msgspec.msgpack.encode((version, [manifest.size, manifest.block_size, nothing, *tail]))
    yield _binary_header(manifest.blocks * HASH_BYTES)
    yield from hashes
    if listing is not None:
        yield _binary_header(len(listing))
        yield listing


def _binary_header(length: int) -> bytes:
    kind, width = (0xC4, 1) if length < 1 << 8 else (0xC5, 2) if length < 1 << 16 else (0xC6, 4)
    return bytes([kind]) + length.to_bytes(width)


def hash_path(
    path: Path,
    block_size: int | None = None,
    progress: Callable[[int, int], None] | None = None,
    exclude: Iterable[str] | None = None,
) -> tuple[Manifest, Snapshot]:
    """What changes meanwhile is read again, and refused if it keeps changing.

    What was written a moment ago is read twice, to be sure. `exclude` is None if the user has no
    way to leave anything out.
    """
    exclusions = None if exclude is None else Exclusions.parse(exclude)
    earlier, changes = None, []
    with explained("read", path):
        for _ in range(_MAX_READINGS):
            snapshot = Snapshot.of(path, exclusions)
            manifest = _hash(snapshot, block_size, progress)
            changes = snapshot.changes(snapshot.states_now())
            if not changes and (manifest._hashes == earlier or not snapshot.is_fresh):
                snapshot.warn()
                return manifest, snapshot
            earlier = manifest._hashes
            del snapshot, manifest  # Those of a large folder take much memory.
    culprit = path / os.fsdecode(changes[0] if changes else b"")
    advice = ", or leave it out with --exclude" * (culprit != path and exclude is not None)
    raise InputError(
        f"{culprit} keeps changing while it is read; stop whatever writes to it{advice}"
    )


def _hash(
    snapshot: Snapshot, block_size: int | None, progress: Callable[[int, int], None] | None
) -> Manifest:
    block_size = default_block_size(snapshot.size) if block_size is None else block_size
    _count_blocks(snapshot.size, block_size)
    snapshot.lay_out(block_size)
    listing, done = snapshot.listing, 0
    _count_blocks(size := (listing or snapshot).size, block_size)

    def step(count: int) -> None:
        nonlocal done
        for start in range(done, done := done + count, block_size) if progress else ():
            assert progress
            progress(min(start + block_size, size), size)

    hashes = hash_content(snapshot.read, size, block_size, step, rolling=True)
    encoded = listing and listing.to_bytes()
    return Manifest(size, block_size, hashes.digests, encoded, hashes.rolling, snapshot.metadata)


def is_of_folder(manifest: Manifest) -> bool:
    return manifest._listing is not None


def listing_of(manifest: Manifest) -> Listing | None:
    if manifest._listing is None:
        return None
    listing = Listing.from_bytes(manifest._listing, manifest.block_size)
    if listing.size != manifest.size:
        raise InputError("the manifest is damaged: its files do not add up to its size")
    return listing


def rolling_of(manifest: Manifest) -> bytes | None:
    return manifest._rolling


def metadata_of(manifest: Manifest) -> Metadata:
    return manifest._metadata


def is_manifest(path: Path) -> bool:
    """Whether a file is meant as a manifest, whole or not."""
    if path.is_dir() or is_block_device(path):
        return False
    size = file_size(path)
    with explained("read", path), path.open("rb") as file:
        head = file.read(len(MARK))
        file.seek(-min(size, len(MARK)), os.SEEK_END)
        return MARK in (head, file.read()) or (size >= 8 and MARK.startswith(head))
