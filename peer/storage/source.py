"""The file or the folder that `send` shares. Nothing is ever written to it, or beside it."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Self

import numpy as np

from ...protocol.base.files import content_size
from ...protocol.content.changes import ChangeDetector
from ...protocol.content.folders import stream_at
from ...protocol.content.index import BlockIndex
from ...protocol.content.manifest import listing_of
from ...protocol.errors import SwapmeetError
from .blocks.block_file import BlockFile
from .disk import Disk
from .resume.ledgers import Ledgers
from .reuse.search import Seed
from .target import Settings, Target


class Source(Disk):
    """A `Disk` that takes no lock, and keeps no records.

    With a `detector`, a file that has changed is named as soon as it is read.
    """

    def __init__(self, path: Path, exchange: str, detector: ChangeDetector | None = None) -> None:
        super().__init__(path, exchange)
        self._detector = detector

    def __enter__(self) -> Self:
        self.ledgers = Ledgers(self.path, "", is_writable=False)
        return self

    def confirm(self, *, is_last_run: bool) -> None:
        """What lies beside it is another run's, and stays."""
        self._target.confirm()

    def _target_for(self, index: BlockIndex, settings: Settings) -> Target:
        return SourceTarget(self.path, index, self._detector)


class SourceTarget:
    """A `Target` that has just been hashed. Each block is checked again as it is sent."""

    has_surplus = False
    kept_as = None

    def __init__(self, path: Path, index: BlockIndex, detector: ChangeDetector | None) -> None:
        self.seeds: list[Seed] = []
        self._path, self._index, self._detector = path, index, detector
        self._read_at: Callable[[int, memoryview], object] | None = None
        self._latest_block: int | None = None
        self._cleanup = ExitStack()

    def bytes_to_scan(self) -> int:
        return 0

    def scan(self) -> np.ndarray:
        """A peer scans again only when the block that it has just read is wrong."""
        if self._latest_block is not None:
            raise self._fault_in(self._latest_block)
        return np.ones(self._index.manifest.blocks, bool)

    def read(self, block: int, into: memoryview) -> None:
        self._latest_block, length = block, self._index.length(block)
        try:
            self._read_at = self._read_at or self._open()
            self._read_at(block * self._index.manifest.block_size, into)
        except (OSError, SwapmeetError) as error:
            raise self._fault_in(block) from error
        into[length:] = bytes(len(into) - length)
        if self._detector:
            self._detector.check_block(block, into)

    def write(self, blocks: Mapping[int, memoryview]) -> None:
        """It lacks nothing."""

    def sync(self) -> None:
        """Nothing has been written."""

    def finish(self) -> bool:
        return True

    def confirm(self) -> None:
        """What the receivers have is what was hashed, whatever has become of the file since."""

    def close(self) -> None:
        self._cleanup.close()

    def _open(self) -> Callable[[int, memoryview], object]:
        manifest = self._index.manifest
        if listing := self._detector.listing if self._detector else listing_of(manifest):
            return stream_at(self._path, listing).read
        content_size(self._path)  # Opening a pipe that has taken its place would block.
        file = BlockFile(self._path, manifest.block_size, writable=False)
        return self._cleanup.enter_context(closing(file)).read_at

    def _fault_in(self, block: int) -> SwapmeetError:
        if self._detector:
            return self._detector.explain(block)
        return SwapmeetError(f"{self._path} has changed since it was hashed")
