"""The files of `--reuse`, which are only ever read."""

import logging
import os
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np

from ....protocol.base.devices import is_block_device
from ....protocol.base.files import content_size
from ....protocol.base.limits import MAX_ENTRIES
from ....protocol.base.slices import positions_in
from ....protocol.content.folders import under, walk
from ....protocol.content.index import BlockIndex
from ....protocol.errors import SwapmeetError
from ..blocks.block_file import BlockFile
from ..blocks.scanning import unexplained
from .search import Seed, Write, copy_blocks

log = logging.getLogger(__name__)


def files_in(places: Iterable[Path], but: bytes = b"") -> Iterator[tuple[bytes, int]]:
    """The path and size of each regular file that is at or under one of them, or of a device.

    Whatever has the name `but` is passed over.
    """

    def is_wanted(path: bytes) -> bool:
        return path.rpartition(b"/")[2] != but

    for place in map(Path.resolve, places):
        if is_block_device(place):
            yield os.fsencode(place), content_size(place)
        found = walk(place, is_wanted, lambda error: log.debug("not searched: %s", error))
        for path, status in islice(found, 2 * MAX_ENTRIES):
            if stat.S_ISREG(status.st_mode) and status.st_size:
                yield under(place, path), status.st_size


def take_aligned(
    places: Iterable[Path],
    index: BlockIndex,
    known: np.ndarray,
    write: Write,
    step: Callable[[int], None],
) -> Iterator[Seed]:
    """Take the blocks that begin on a block of their file. Yields the files that may have more."""
    block_size, shortest = index.manifest.block_size, index.length(len(known) - 1)
    for name, size in files_in(places):
        if known.all():
            return
        if size < shortest:
            continue
        try:
            file = BlockFile(path := Path(os.fsdecode(name)), block_size, writable=False)
        except SwapmeetError as error:
            log.warning("%s", error)
            continue
        with closing(file):
            identities, filled = index.identify_content(file.read_unless_hole, size, step)
            foreign = np.fromiter(positions_in(filled & (identities < 0)), np.int32)
            offsets = np.flatnonzero((identities >= 0) & ~known[identities]).astype(
                np.int64, copy=False
            )
            identities = identities[offsets]
            offsets *= block_size
            copy_blocks(index, file.read_at, identities, offsets, known, write, step)
        if len(foreign):
            # A likely earlier version is searched just as it would be at PATH.
            is_related = size > index.manifest.size // 4
            stretches = unexplained(foreign, block_size) if is_related else []
            yield Seed(path, stretches or [range(size)], is_related)
