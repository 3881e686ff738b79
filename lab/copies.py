"""Writing the partial copies that a lossy base station leaves, one folder per peer."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ..peer.storage.resume import packet_log
from ..peer.storage.source import Source
from ..protocol import Manifest
from ..protocol.base.checks import check_peer_count, check_range
from ..protocol.base.files import StrPath, beside, check_space, explained, name_of
from ..protocol.base.limits import GENERATION_BLOCKS, MAX_GENERATION_BLOCKS, MIB
from ..protocol.content.changes import ChangeDetector
from ..protocol.content.index import BlockIndex
from ..protocol.content.listing import Listing
from ..protocol.content.manifest import hash_path
from ..protocol.errors import InputError, SwapmeetError
from .base_station import broadcast
from .patterns import DEFAULT_PATTERN, Pattern, peer_names


def scatter(
    file: StrPath,
    folder: StrPath,
    peers: int,
    *,
    pattern: str = DEFAULT_PATTERN,
    seed: int = 0,
    coded: bool = False,
    block_size: int | None = None,
    generation_size: int = GENERATION_BLOCKS,
) -> tuple[Manifest, dict[str, Path]]:
    """Write `folder/NAME/FILE` for each peer; with `coded`, combinations beside that path instead.

    Returns the manifest that the copies were cut by, and each peer's PATH by name.
    """
    file, losses = Path(file), Pattern.parse(pattern)
    check_peer_count(peers)
    check_range("a seed", seed, 0)
    check_range("the generation size", generation_size, 1, MAX_GENERATION_BLOCKS)
    paths = {name: Path(folder, name, name_of(file)) for name in peer_names(peers)}
    if file.is_dir() and Path(folder).resolve().is_relative_to(file.resolve()):
        raise InputError(f"the copies cannot go in {folder}, which is within {file}")
    for path in paths.values():
        with explained("use", path.parent):
            if path.parent.exists() and any(path.parent.iterdir()):
                raise InputError(f"{path.parent} is not empty; scatter overwrites nothing")
    manifest, snapshot = hash_path(file, block_size)
    rng = np.random.default_rng(seed)
    known = losses.known(peers, manifest.blocks, rng)
    mode = 0o700 if snapshot.metadata.privacy else 0o777
    for path in paths.values():
        with explained("create", path.parent):
            path.parent.mkdir(mode, parents=True, exist_ok=True)
    check_space(Path(folder), int(known.sum()) * manifest.block_size)
    listing = snapshot.listing
    with Source(file, "", ChangeDetector(manifest, snapshot)) as source:
        source.scan(index := BlockIndex(manifest))
        if coded:
            _write_coded(source, index, known, list(paths.values()), generation_size, rng)
        for path, held in () if coded else zip(paths.values(), known, strict=True):
            with explained("write", path, SwapmeetError):
                if listing:
                    _write_folder(_blocks(source, index, held), listing, path)
                elif held.any():  # A peer with nothing gets no file.
                    _write_file(_blocks(source, index, held), path)
    return manifest, paths


def write_sample(path: Path, size: int, seed: int) -> None:
    check_space(path.parent, size)
    rng = np.random.default_rng([seed, size])
    with explained("write", path, SwapmeetError), path.open("wb") as file:
        for start in range(0, size, MIB):
            file.write(rng.bytes(min(MIB, size - start)))


def _blocks(
    source: Source, index: BlockIndex, held: np.ndarray
) -> Iterator[tuple[int, memoryview]]:
    """Each with its offset."""
    buffer = memoryview(bytearray(index.manifest.block_size))
    for block in np.flatnonzero(held).tolist():
        source.read(block, buffer)
        yield block * len(buffer), buffer[: index.length(block)]


def _write_file(blocks: Iterable[tuple[int, memoryview]], path: Path) -> None:
    """What is lost is a hole, or is cut off the end."""
    with path.open("xb") as copy:
        for offset, content in blocks:
            copy.seek(offset)
            copy.write(content)


def _write_folder(blocks: Iterable[tuple[int, memoryview]], listing: Listing, root: Path) -> None:
    """It has only the files that some block touches."""
    for offset, content in blocks:
        for number, start, place in listing.segments(offset, len(content)):
            path = root / os.fsdecode(listing.entries[number].path)
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("r+b" if path.exists() else "wb") as copy:
                copy.seek(start)
                copy.write(content[place])


def _write_coded(
    source: Source,
    index: BlockIndex,
    heard: np.ndarray,
    paths: list[Path],
    generation_size: int,
    rng: np.random.Generator,
) -> None:
    manifest = index.manifest

    def read(blocks: np.ndarray) -> np.ndarray:
        content = np.empty((len(blocks), manifest.block_size), np.uint8)
        for block, row in zip(blocks.tolist(), content, strict=True):
            source.read(block, row.data)
        return content

    logs = [packet_log.PacketLog(beside(path, packet_log.SUFFIX), manifest) for path in paths]
    for peer, packet in broadcast(index, read, heard, generation_size, rng):
        with explained("write", logs[peer].path, SwapmeetError):
            logs[peer].append(packet, mode=0o666)
