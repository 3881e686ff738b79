"""A block device that a peer completes. Nothing is kept beside it, since that would be /dev."""

import os
import re
from typing import Self

from ...protocol.base.devices import is_partition_of
from ...protocol.content.index import BlockIndex
from ...protocol.content.manifest import is_of_folder
from ...protocol.errors import InputError
from ...protocol.wire.messages import Ask
from ...protocol.wire.records import Question
from .device.claim import check_kind, claimed
from .device.target import DeviceTarget
from .disk import Disk
from .resume.ledgers import Ledgers
from .target import Settings, Target

_COMPRESSED = re.compile(rb"\.(xz|gz|zstd?|bz2|lzma|zip|7z)$", re.IGNORECASE)


class DeviceDisk(Disk):
    """A `Disk` whose lock is the system's claim on the device."""

    def __enter__(self) -> Self:
        self._check_seeds()
        check_kind(self._given, as_device=True)
        for seed in self._settings.reuse:
            if is_partition_of(seed, self._given):
                raise InputError(
                    f"{seed} is a partition of {self._given}, and would be overwritten"
                )
        if (label := self._settings.label) and _COMPRESSED.search(label.name):
            raise InputError(
                f"{os.fsdecode(label.name)} is compressed, and would be of no use on a device; "
                "give the sender --decompress, or the image itself"
            )
        self._descriptor = self._cleanup.enter_context(claimed(self._given))
        self.ledgers = Ledgers(self.path, "", is_writable=False)
        return self

    def answer(self, ask: Ask) -> bytes:
        if ask.question != Question.ROLLING:
            raise InputError(
                "a device cannot take part in a merge, as its content has no known end"
            )
        return super().answer(ask)

    def _target_for(self, index: BlockIndex, settings: Settings) -> Target:
        if is_of_folder(index.manifest):
            raise InputError(f"{self._given} is a device, and the content is a folder")
        return DeviceTarget(self._given, self._descriptor, index, settings, self._step)
