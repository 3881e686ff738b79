"""The releases on a hub's or a device's disk.

Release N is `N/NAME`. Beside it are `N.statement`, `N.statement.sig` and `N.manifest`. The manifest
is written last and removed first, so it marks a release that is whole. Patches that make it are in
`N.patches`, under their ids.
"""

import errno
import os
import re
import shutil
from collections.abc import Collection
from contextlib import ExitStack, suppress
from pathlib import Path

from ...protocol.base.files import explained, write_atomically
from ...protocol.base.mounts import Mounts
from ...protocol.base.permissions import open_to_owner
from ...protocol.base.syncing import sync_folder
from ...protocol.errors import SwapmeetError
from .statements import SignedRelease

_OURS = re.compile(r"([1-9][0-9]{0,15})(|\.manifest(\.metadata)?|\.statement(\.sig)?|\.patches)")


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def path(self, signed: SignedRelease) -> Path:
        return self.folder / str(signed.number) / signed.release.name

    def manifest_path(self, number: int) -> Path:
        return self._beside(number, "manifest")

    def patch_path(self, signed: SignedRelease, patch_id: str) -> Path:
        return self._beside(signed.number, "patches") / patch_id

    def patch_of(self, signed: SignedRelease) -> str:
        """The id of a whole one that is here, if any."""
        with suppress(OSError):
            if self.statement(signed.number) == signed:
                found = self._beside(signed.number, "patches").glob("[0-9a-f]" * 64)
                return next(found, Path()).name
        return ""

    def numbers(self) -> set[int]:
        """Of all that are here, whole or not."""
        with explained("read", self.folder, SwapmeetError), suppress(FileNotFoundError):
            names = (_OURS.fullmatch(path.name) for path in self.folder.iterdir())
            return {int(name[1]) for name in names if name}
        return set()

    def is_foreign(self) -> bool:
        """Whether pruning could remove something that another has put here."""
        if os.path.lexists(self.folder) and not self.folder.is_dir():
            return True
        return not all(map(self.statement, self.numbers()))

    def whole(self) -> list[SignedRelease]:
        """The newest first."""
        found = (self.statement(number) for number in sorted(self.numbers(), reverse=True))
        return [each for each in found if each and self.manifest_path(each.number).exists()]

    def statement(self, number: int) -> SignedRelease | None:
        with suppress(OSError, ValueError):
            files = (self._beside(number, end) for end in ("statement", "statement.sig"))
            signed = SignedRelease(*(file.read_bytes().decode() for file in files))
            return signed if signed.number == number else None
        return None

    def begin(self, signed: SignedRelease) -> Path:
        """Returns where to build it. What an earlier try left there stays."""
        path, earlier = self.path(signed), self.statement(signed.number)
        if earlier and earlier.digest != signed.digest:
            self.remove(signed.number)
        self.distrust(signed.number)
        with explained("create", path.parent, SwapmeetError):
            path.parent.mkdir(parents=True, exist_ok=True)
        for end, text in (("statement", signed.text), ("statement.sig", signed.signature)):
            write_atomically(self._beside(signed.number, end), text.encode(), kind=SwapmeetError)
        return path

    def distrust(self, number: int) -> None:
        path = self.manifest_path(number)
        with explained("remove", path, SwapmeetError), suppress(FileNotFoundError):
            path.unlink()
            sync_folder(self.folder)

    def prune(self, kept: Collection[int]) -> None:
        """One that cannot be removed does not keep the others."""
        with ExitStack() as removals:
            for number in self.numbers().difference(kept):
                removals.callback(self.remove, number)

    def remove_patches(self, number: int) -> None:
        with explained("remove", folder := self._beside(number, "patches"), SwapmeetError):
            if os.path.lexists(folder):
                _remove_tree(os.fsencode(folder))

    def remove(self, number: int) -> None:
        self.distrust(number)
        self.remove_patches(number)
        with explained("remove", folder := self.folder / str(number), SwapmeetError):
            if os.path.lexists(folder):
                _remove_tree(os.fsencode(folder))
            for end in ("manifest.metadata", "statement", "statement.sig"):
                self._beside(number, end).unlink(missing_ok=True)

    def _beside(self, number: int, ending: str) -> Path:
        return self.folder / f"{number}.{ending}"


def _remove_tree(top: bytes) -> None:
    """A program may have made its folders read-only, or mounted its data inside them."""
    if not os.path.isdir(top) or os.path.islink(top):
        return os.unlink(top)
    mounts, pending = Mounts(), [os.path.realpath(top)]
    while pending:
        if (folder := pending.pop()) in mounts:
            raise OSError(errno.EBUSY, f"{os.fsdecode(folder)} is a mount")
        open_to_owner(folder, 0o700)
        with os.scandir(folder) as found:
            pending += [each.path for each in found if each.is_dir(follow_symlinks=False)]
    return shutil.rmtree(top)
