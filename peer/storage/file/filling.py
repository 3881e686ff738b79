"""Repairs that destroy nothing, and so need no second copy: filling gaps, and adding an end."""

import os
import stat
from itertools import islice
from pathlib import Path

from ....protocol.base.limits import MIB
from ....protocol.base.slices import positions_in
from ....protocol.content.index import BlockIndex
from ..blocks.scanning import Contents

LEAST_BYTES = 8 * MIB  # Of a smaller file, a copy costs next to nothing.


def can_be_filled(path: Path, held: Contents, index: BlockIndex, *, may_lose_end: bool) -> bool:
    """Whether all that it has is right, but perhaps for a last block that was cut short."""
    manifest = index.manifest
    if manifest.size < LEAST_BYTES or held.has_surplus or held.has_read_errors:
        return False
    if not (held.right & ~index.zero).any():
        return False
    status = path.stat()
    is_special = status.st_nlink > 1 or status.st_mode & (stat.S_ISUID | stat.S_ISGID)
    if is_special or status.st_size > manifest.size:
        return False
    wrong = list(islice(positions_in(held.filled & ~held.right[: len(held.filled)]), 2))
    cut = status.st_size // manifest.block_size
    is_cut_short = wrong == [cut] and status.st_size < manifest.size and index.distinct[cut]
    if wrong and not (is_cut_short and may_lose_end):
        return False
    try:
        os.close(os.open(path, os.O_RDWR))  # Not so a program that is running.
    except OSError:
        return False
    return True
