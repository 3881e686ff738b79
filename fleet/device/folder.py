"""A device's DIR: the link `current`, the folder `releases`, and its own files in `.swapmeet`."""

import logging
import os
import shutil
from contextlib import suppress
from pathlib import Path

import msgspec

from ...protocol.base.files import explained
from ...protocol.base.syncing import sync_folder
from ...protocol.errors import InputError, SwapmeetError
from ..home import DamagedError, Home
from ..releases.keys import LocalKey
from ..releases.statements import SignedRelease
from ..releases.store import Store
from ..releases.trust import Trust
from .jobs import Patching, Prune
from .state import State

log = logging.getLogger(__name__)

_RESERVE_BYTES = 64 * 1024


class DeviceFolder:
    def __init__(self, path: Path, keep: int) -> None:
        self.path, self._keep = Path(os.path.realpath(path)), keep
        self.home, self.store = Home(self.path / ".swapmeet"), Store(self.path / "releases")
        self._link = self.path / "current"

    def check(self) -> None:
        """Refuse to take over, and then prune, what another tool or the user has put there."""
        with explained("use", self.path):
            if self.path.exists() and not self.path.is_dir():
                raise InputError(f"{self.path} is not a folder")
            if os.path.lexists(self._link) and self.linked() is None:
                raise _in_the_way(self._link)
            if not self.home.folder.exists() and self.store.is_foreign():
                raise _in_the_way(self.store.folder)

    def check_links(self) -> None:
        """A disk that is only full or failing is waited out."""
        draft = self.home.folder / "link"
        try:
            draft.unlink(missing_ok=True)
            draft.symlink_to("current")
            draft.unlink()
        except PermissionError:
            raise InputError(f"{self.path} is on a disk that has no symbolic links") from None
        except OSError:
            pass

    def linked(self) -> int | None:
        with suppress(OSError, ValueError):
            folder, number, _ = self._link.readlink().parts
            return int(number) if folder == self.store.folder.name else None
        return None

    def is_gone(self, release: SignedRelease) -> bool:
        """A disk that fails to answer is no proof of that."""
        try:
            self.store.path(release).lstat()
        except OSError as error:
            return isinstance(error, FileNotFoundError)
        return False

    def key(self) -> LocalKey:
        try:
            return self.home.load_key() or self.home.make_key()
        except DamagedError as error:
            log.warning("%s, so the hub will take this for a new device", error)
            return self.home.make_key()

    def state(self, trust: Trust) -> State:
        """Without its record, a device goes on from the release that it runs."""
        try:
            state = self.home.load(State)
            if state and state.fleet != trust.fleet:
                raise InputError(
                    f"{self.path} follows another fleet; give its invite, or another folder"
                )
            if state and _is_sound(state, trust):
                return state
        except DamagedError as error:
            log.warning("%s; going on from the release that is in use", error)
        current = (number := self.linked()) and self.store.statement(number)
        if number and not (current and current.release.fleet == trust.fleet):
            raise InputError(f"{self._link} is not a release of this fleet; remove it first")
        current = current or None
        return State(fleet=trust.fleet, current=current, is_final=True, newest=current)

    def save(self, state: State) -> None:
        """A reserve makes room on a full disk. Unsaved, a command that reboots would run again."""
        encoded, reserve = msgspec.json.encode(state), self.home.folder / "reserve"
        try:
            self.home.restore()
            self.home.save(encoded)
        except SwapmeetError:
            with suppress(OSError):
                reserve.unlink()
            self.home.save(encoded)
        with suppress(OSError):
            if not reserve.exists() or reserve.stat().st_size < _RESERVE_BYTES:
                reserve.write_bytes(os.urandom(_RESERVE_BYTES))

    def switch(self, release: SignedRelease | None) -> None:
        with explained("switch", self._link, SwapmeetError):
            if os.path.lexists(self._link) and not self._link.is_symlink():
                raise SwapmeetError(f"{self._link} is in the way: it is not a symbolic link")
            if release:
                (draft := self.path / ".swapmeet-current").unlink(missing_ok=True)
                draft.symlink_to(self.store.path(release).relative_to(self.path))
                draft.replace(self._link)
            else:
                self._link.unlink(missing_ok=True)
            sync_folder(self.path)

    def prune(self, job: Prune) -> None:
        needed, incoming = job.needed | {self.linked() or 0}, job.incoming
        newest = max(job.needed - {incoming and incoming.number}, default=0)
        spare = [
            r.number for r in self.store.whole() if r.number not in needed and r.number < newest
        ]
        del spare[max(self._keep - len(job.needed) + bool(incoming), 0) :]
        try:
            self.store.prune([*needed, *spare])
        finally:
            for number in {*needed, *spare} - {incoming.number if incoming else newest}:
                self.store.remove_patches(number)
            is_lacking = incoming and incoming not in self.store.whole()
            while spare and incoming and is_lacking and self._free_bytes() < incoming.release.size:
                self.store.remove(spare.pop())

    def give_up_patch(self, job: Patching) -> bool:
        """After a failure to write. The patch is removed if the release would fit without it."""
        with suppress(OSError, SwapmeetError):
            patch_bytes = self.store.patch_path(job.release, job.patch_id).stat().st_size
            if self._free_bytes() + patch_bytes >= job.release.release.size:
                self.store.remove_patches(job.release.number)
                return True
        return False

    def _free_bytes(self) -> int:
        with explained("read", self.path, SwapmeetError):
            return shutil.disk_usage(self.store.folder).free


def _in_the_way(path: Path) -> InputError:
    return InputError(f"{path} is in the way, and is not swapmeet's; move it first")


def _is_sound(state: State, trust: Trust) -> bool:
    try:
        trust.extended(state.lists)
        return all(each.signer for each in (state.current, state.previous, state.newest) if each)
    except InputError as error:
        raise DamagedError(f"the device's state is damaged ({error})") from None
