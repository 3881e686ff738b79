"""A private folder for content that comes from a pipe, goes to one, or is decompressed."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

from ..protocol.errors import SwapmeetError

ADVICE = "to spool somewhere else, set TMPDIR"
_PREFIX, _LOCK, _CONTENT = "swapmeet-spool-", "lock", "content"


@contextmanager
def spool_folder() -> Iterator[Path]:
    """It is empty at first, and removed at the end. So are any that killed runs have left."""
    home = _home()
    with ExitStack() as stack:
        with explained_with_advice(home):
            for earlier in home.glob(f"{_PREFIX}*"):
                _remove_if_abandoned(earlier)
            top = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=home))
            stack.callback(shutil.rmtree, top, ignore_errors=True)
            with suppress(NotImplementedError):
                stack.enter_context(filelock.FileLock(top / _LOCK))
            (top / _CONTENT).mkdir()
        yield top / _CONTENT


@contextmanager
def explained_with_advice(place: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SwapmeetError(
            f"cannot spool to {place}: {error.strerror or error}; {ADVICE}"
        ) from None


def _home() -> Path:
    """Not /tmp if that can be helped, since on a Pi it may be in memory."""
    if given := os.environ.get("TMPDIR"):
        return Path(given)
    return Path("/var/tmp" if os.access("/var/tmp", os.W_OK) else tempfile.gettempdir())


def _remove_if_abandoned(top: Path) -> None:
    """The content's folder is made only once the lock is held."""
    with suppress(OSError, NotImplementedError):
        is_own = sys.platform == "win32" or top.lstat().st_uid == os.geteuid()
        if is_own and not top.is_symlink() and (top / _CONTENT).is_dir():
            with filelock.FileLock(top / _LOCK, timeout=0):
                shutil.rmtree(top)
