"""Finding what a folder already has of the content, under the same names or under any others."""

import os
import stat
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ....protocol.base.attributes import Properties
from ....protocol.base.permissions import owns
from ....protocol.base.slices import positions_in, slices
from ....protocol.content.folders import Stream, hint_of
from ....protocol.content.index import BlockIndex
from ....protocol.content.listing import Listing
from ..reuse.search import Seed, copy_blocks
from ..reuse.seeds import files_in
from ..target import Step
from .attributes import Attributes
from .stage import Place, Stage
from .work_areas import STAGE_NAME


class Scan:
    """Sizes and hints only suggest which file is which; the blocks' hashes decide."""

    def __init__(self, stage: Stage, index: BlockIndex, step: Step) -> None:
        self.seeds: list[Seed] = []
        self.renamed: dict[bytes, int] = {}
        """Files that seem to live on under another name, with that entry's number."""
        self._stage, self._index, self._step = stage, index, step
        self._listing, self._entries = stage.listing, stage.listing.entries
        self._block_size = index.manifest.block_size
        self._old_sizes = np.full(len(self._entries), -1, np.int64)
        """Of the regular file that has each file's path."""
        self._unreadable: set[bytes] = set()
        self._old = Stream(
            self._listing,
            lambda number: stage.final(number) if self._old_sizes[number] > 0 else None,
            lambda error: self._unreadable.add(error.filename),
        )
        self._identities: np.ndarray
        """Of the blocks of the old files, laid out as the new."""

    def find_unchanged(self, attributes: Attributes) -> None:
        """A block that a file shares with its neighbours may be wrong through no fault of its."""
        stage, index, size = self._stage, self._index, self._block_size
        must_be_copied = self._measure(attributes)
        self._identities, _ = index.identify_content(
            self._old.read, index.manifest.size, self._step
        )
        starts, ends = self._listing.starts, self._listing.ends
        wrong_before = np.append(np.int32(0), self._identities != index.first_twin)
        np.cumsum(wrong_before, out=wrong_before)
        is_sure = wrong_before[-(-ends // size)] == wrong_before[starts // size]
        is_sure |= starts == ends
        is_likely = wrong_before[ends // size] <= wrong_before[-(-starts // size)]
        is_likely[[*must_be_copied, *stage.link_targets]] = False
        for number in np.flatnonzero((self._old_sizes == ends - starts) & is_likely).tolist():
            entry, path = self._entries[number], stage.final(number)
            is_same = is_sure[number] or _hint(path, entry.size) == entry.hint
            if is_same and path not in self._unreadable:
                stage.places[number] = Place.FINAL

    def gather(self, reuse: Sequence[Path]) -> np.ndarray:
        """Stage all that can be found without rolling, and return the mask of the blocks known."""
        stage, index, size = self._stage, self._index, self._block_size
        right = self._identities == index.first_twin
        files = (number for number, entry in enumerate(self._entries) if entry.is_file)
        away = [number for number in files if stage.places[number] != Place.FINAL]
        if stage.unplaced() or Place.STAGED in stage.places or not right.all():
            self._search_others(away, reuse)
        buffer = memoryview(bytearray(size))
        for block in positions_in(blocks_of(away, self._listing, index)):
            is_held = stage.stream.read(block * size, buffer)
            right[block] = index.matches(block, buffer) if is_held else index.zero[block]
            self._step(0)
        self._copy_in(right, stage.stream, np.where(right, index.first_twin, -1))
        self._copy_in(right, self._old, self._identities)
        for block in positions_in(index.zero & ~right):
            stage.write(block * size, memoryview(bytes(index.length(block))))
        return right | ~index.distinct

    def _measure(self, attributes: Attributes) -> list[int]:
        """Returns the files that can be given their mode or time only as a copy."""
        must_be_copied = []
        for number, entry in enumerate(self._entries):
            self._step(0)
            status = self._stage.areas.existing.status(number) if entry.is_file else None
            if status and stat.S_ISREG(status.st_mode):
                self._old_sizes[number] = status.st_size
                if not _can_be_given(attributes.of(number), self._stage.final(number), status):
                    must_be_copied.append(number)
        return must_be_copied

    def _search_others(self, away: list[int], reuse: Sequence[Path]) -> None:
        """Stage a copy of any file that looks like a new one, and list those worth rolling over."""
        stage, wanted = self._stage, defaultdict[int, dict[bytes, list[int]]](dict)
        for number in stage.unplaced():
            entry = self._entries[number]
            wanted[entry.size].setdefault(entry.hint, []).append(number)
        related = set(map(stage.final, away))
        places = [stage.root] * stage.root.exists() + [*reuse]
        for path, size in files_in(places, os.fsencode(STAGE_NAME)):
            twins = wanted[size].pop(_hint(path, size), []) if wanted.get(size) else []
            for number in twins:
                stage.create(number, path)
                self.renamed[path] = number
                self._step(size)
            if size >= self._block_size:
                self.seeds.append(Seed(Path(os.fsdecode(path)), [range(size)], path in related))
            self._step(0)
        self.seeds.sort(key=lambda seed: not seed.is_related)

    def _copy_in(self, right: np.ndarray, source: Stream, identities: np.ndarray) -> None:
        """Each block that is not yet right, and that `source` has at some position."""
        index, places = self._index, np.full(len(right), -1, np.int32)
        for part in slices(len(identities)):
            found = np.flatnonzero(identities[part] >= 0)
            places[identities[part][found]] = part.start + found
        is_wanted = ~right & ~index.zero & (places >= 0)[index.first_twin]
        blocks = np.fromiter(positions_in(is_wanted), np.int32)
        offsets = np.multiply(places[index.first_twin[blocks]], self._block_size, dtype=np.int64)
        copy_blocks(index, source.read, blocks, offsets, right, self._write, self._step)

    def _write(self, blocks: Mapping[int, memoryview]) -> None:
        for block, content in blocks.items():
            self._stage.write(block * self._block_size, content[: self._index.length(block)])


def blocks_of(files: list[int], listing: Listing, index: BlockIndex) -> np.ndarray:
    """The mask of those in which any of the files has a part."""
    starts, ends = listing.starts[files], listing.ends[files]
    edges, size = np.zeros(index.manifest.blocks + 1, np.int32), index.manifest.block_size
    np.add.at(edges, starts[starts < ends] // size, 1)
    np.add.at(edges, -(-ends[starts < ends] // size), -1)
    return np.cumsum(edges, out=edges)[:-1] > 0


def _can_be_given(properties: Properties, path: bytes, status: os.stat_result) -> bool:
    """Not under a file's other names, nor to another user's file in a folder of ours."""
    if status.st_nlink > 1:
        return properties.hold_for(status)
    has_mode = properties._replace(modified_ns=None).hold_for(status)
    return has_mode or owns(status) or not owns(os.lstat(os.path.dirname(path)))


def _hint(path: bytes, size: int) -> bytes:
    with suppress(OSError):
        return hint_of(path, size)
    return b""
