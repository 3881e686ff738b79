"""What a file has besides its content: that of the file it replaces, and that of the sender's."""

import errno
import os
import stat
import struct
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

_ACL = "system.posix_acl_access"
_ACL_OWN_GROUP = 4
_DEFAULT_ACL = "system.posix_acl_default"
_OF_THE_CONTENT = ("security.ima", "security.evm")  # Signatures, which the system makes anew.


class Properties(NamedTuple):
    """What a copy takes from the sender's entry. None leaves that as it is."""

    is_executable: bool | None
    withheld_bits: int
    modified_ns: int | None

    def mode_from(self, status: os.stat_result) -> int:
        """Whoever may read a program may run it."""
        mode = stat.S_IMODE(status.st_mode)
        if self.is_executable is not None and self.is_executable != bool(mode & stat.S_IXUSR):
            mode = mode | (mode & 0o444) >> 2 if self.is_executable else mode & ~0o111
        return mode & ~self.withheld_bits

    def hold_for(self, status: os.stat_result) -> bool:
        has_mode = self.mode_from(status) == stat.S_IMODE(status.st_mode)
        return has_mode and self.modified_ns in (None, status.st_mtime_ns)

    def apply(self, path: Path | bytes) -> list[str]:
        """Returns what the file cannot be given, as when it is another user's, or on FAT."""
        status, lacking = os.lstat(path), []
        if (mode := self.mode_from(status)) != stat.S_IMODE(status.st_mode):
            is_set = is_allowed(partial(os.chmod, path, mode))
            if os.lstat(path).st_mode & self.withheld_bits:
                lacking.append("private mode, so other users may be able to read it")
            if not is_set and (mode ^ status.st_mode) & stat.S_IXUSR:
                lacking.append("executable bit")
        if self.modified_ns is not None and self.modified_ns != status.st_mtime_ns:
            times = (status.st_atime_ns, self.modified_ns)
            follows = not stat.S_ISLNK(status.st_mode)
            if not is_allowed(partial(os.utime, path, ns=times, follow_symlinks=follows)):
                lacking.append("time")
        return lacking


def is_allowed(action: Callable[[], object]) -> bool:
    """Try to set an attribute. A refusal is only a fact, but a failing disk is an error."""
    try:
        action()
    except (OSError, OverflowError, NotImplementedError) as error:
        if getattr(error, "errno", None) == errno.EIO:
            raise
        return False
    return True


def copy_attributes(source: Path | bytes, target: Path | bytes) -> list[str]:
    """Owner, group, extended attributes, ACL and mode. Returns those that could not be kept.

    The order matters: a new owner clears set-id bits and capabilities, and an ACL or a mode may
    take away the right to set the rest.
    """
    source, target = Path(os.fsdecode(source)), Path(os.fsdecode(target))
    wanted, had, lost = source.stat(), target.stat(), []

    def attempt(what: str, action: Callable[[], object]) -> None:
        if not is_allowed(action):
            lost.append(what)

    if sys.platform != "win32" and had.st_gid != wanted.st_gid:
        attempt("group", partial(os.chown, target, -1, wanted.st_gid))
    if sys.platform != "win32" and had.st_uid != wanted.st_uid:
        attempt("owner", partial(os.chown, target, wanted.st_uid, -1))
    if sys.platform == "linux":  # Python has extended attributes only there.
        names = _extended_attributes(source)
        if _ACL not in names and _ACL in _extended_attributes(target):  # Its folder's default.
            attempt("ACL", partial(os.removexattr, target, _ACL))
        for name in sorted(names, key=lambda name: name == _ACL):
            attempt("ACL" if name == _ACL else name, partial(_copy_attribute, name, source, target))
    if target.stat().st_mode != wanted.st_mode:
        attempt("mode", lambda: target.chmod(stat.S_IMODE(wanted.st_mode)))
    return lost


def own_mode(path: Path | bytes, status: os.stat_result) -> int:
    """With an ACL, the mode shows a mask in place of the rights of the file's own group."""
    with suppress(struct.error):
        for tag, rights, _ in struct.iter_unpack("<HHI", _value_of(path, _ACL)[4:]):
            if tag == _ACL_OWN_GROUP:
                return status.st_mode & (~stat.S_IRWXG | rights << 3)
    return status.st_mode


def inherit(folder: bytes, file: bytes) -> None:
    """Give a file that was made elsewhere the group and the ACL of one made in this folder."""
    flags = getattr(os, "O_TMPFILE", 0) | os.O_WRONLY
    try:
        descriptor = os.open(folder, flags, 0o666)
    except OSError:
        return
    try:
        with suppress(FileNotFoundError):
            copy_attributes(b"/proc/self/fd/%d" % descriptor, file)
    finally:
        os.close(descriptor)


def defaults_of(folder: bytes) -> tuple[int | None, bytes]:
    """The group and the default ACL that a folder gives to what is made in it, if any."""
    status, acl = os.lstat(folder), _value_of(folder, _DEFAULT_ACL)
    return status.st_gid if status.st_mode & stat.S_ISGID else None, acl


def _value_of(path: Path | bytes, name: str) -> bytes:
    if sys.platform == "linux":
        with suppress(OSError):
            return os.getxattr(path, name)
    return b""


def _extended_attributes(path: Path) -> list[str]:
    assert sys.platform == "linux"
    with suppress(OSError):
        return [name for name in os.listxattr(path) if name not in _OF_THE_CONTENT]
    return []


def _copy_attribute(name: str, source: Path, target: Path) -> None:
    assert sys.platform == "linux"
    value = os.getxattr(source, name)
    if name not in _extended_attributes(target) or os.getxattr(target, name) != value:
        os.setxattr(target, name, value)
