"""The one interface of whatever a peer completes: a file, a folder or a device."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np

from ...protocol.content.metadata import Metadata
from ...protocol.errors import SwapmeetError
from ...protocol.wire.records import Label
from .reuse.search import Seed

Step = Callable[[int], None]
"""Is told of each further count of bytes in a long task, and may raise to stop it."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a target is to be completed. Each kind heeds those that apply to it."""

    in_place: bool = False
    advice_for_room: str = "--in-place needs room only for what is missing"
    """What the user can do if there is no room for a second file."""
    no_backup: bool = False
    delete: bool = False
    reuse: Sequence[Path] = ()
    keeps_edits: bool = False
    """Keep a small file whenever any of its bytes would go. In a folder, that always holds."""
    label: Label | None = None
    metadata: Metadata = field(default_factory=Metadata)
    sha256: bytes | None = None
    """The manifest is a guess, and the whole must have this digest."""
    was_interrupted: bool = False
    """An earlier run did not end in order, so what it wrote to PATH may be in the cache alone."""


class Target(Protocol):
    """`sync` and `finish` may run on other threads than the rest."""

    seeds: list[Seed]
    """The files in which the latest scan left something to search for blocks that have moved."""

    @property
    def has_surplus(self) -> bool:
        """Whether PATH had data where the content has none."""
        ...

    @property
    def kept_as(self) -> Path | None:
        """The backup, if one was made."""
        ...

    def bytes_to_scan(self) -> int:
        """About how many the next scan will read and copy."""
        ...

    def scan(self) -> np.ndarray:
        """Gather every block that can be found in place, and return the mask of those known.

        Raises now whatever can be foreseen to keep `finish` from working.
        """
        ...

    def read(self, block: int, into: memoryview) -> None: ...

    def write(self, blocks: Mapping[int, memoryview]) -> None: ...

    def sync(self) -> None:
        """Write out what has been gathered, so that `finish` has less to wait for."""

    def finish(self) -> bool:
        """Make PATH the content, durably. False, with PATH as it was, if a block is wrong."""
        ...

    def confirm(self) -> None:
        """Raise unless PATH is, even now, exactly the content."""

    def close(self) -> None: ...


def unsaved(path: Path, error: OSError) -> SwapmeetError:
    """For a disk that fails when the content is in place already."""
    return SwapmeetError(
        f"{path} has been updated, but the disk failed to save that ({error.strerror or error}); "
        "run the same command again"
    )
