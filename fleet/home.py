"""The private files of a hub or a device: a lock, a key, and its state as JSON."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import filelock
import msgspec

from ..protocol.base.files import explained, write_atomically
from ..protocol.errors import InputError, SwapmeetError
from .releases.keys import LocalKey

FORMAT = 1
T = TypeVar("T")


class DamagedError(InputError):
    """A file is there, and is not what was written."""


class Home:
    def __init__(self, folder: Path) -> None:
        self.folder, self.key_file, self.state_file = folder, folder / "key", folder / "state.json"
        self._key: LocalKey | None = None
        self._locks, self._refusal = ExitStack(), ""

    @contextmanager
    def locked(self, refusal: str) -> Iterator[None]:
        with self._locks:
            self._refusal = refusal
            self._make()
            for draft in self.folder.glob(".swapmeet-" + "[0-9a-f]" * 12):  # Left by a kill.
                with suppress(OSError):
                    draft.unlink()
            yield

    def restore(self) -> None:
        """If the folder has been deleted while it was locked, make it again, with its key."""
        if self._key and not os.path.lexists(self.key_file):
            if not self.folder.exists():
                self._make()
            self._store(self._key)

    def load_key(self) -> LocalKey | None:
        try:
            content = _read(self.key_file)
            self._key = None if content is None else LocalKey.from_text(content.decode())
        except ValueError:
            raise DamagedError(f"{self.key_file} is damaged") from None
        return self._key

    def make_key(self) -> LocalKey:
        self._store(key := LocalKey())
        return key

    def load(self, kind: type[T]) -> T | None:
        if (content := _read(self.state_file)) is None:
            return None
        try:
            if (version := msgspec.json.decode(content, type=_Versioned).format) > FORMAT:
                raise InputError(f"{self.state_file} has format {version}; upgrade swapmeet")
            return msgspec.json.decode(content, type=kind)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise DamagedError(f"{self.state_file} is damaged ({error})") from None

    def save(self, encoded: bytes) -> None:
        write_atomically(self.state_file, encoded, private=True, kind=SwapmeetError)

    def _make(self) -> None:
        with explained("write in", self.folder):
            self.folder.parent.mkdir(parents=True, exist_ok=True)
            self.folder.mkdir(0o700, exist_ok=True)
            try:
                self._locks.enter_context(
                    filelock.FileLock(self.folder / "lock", timeout=0, thread_local=False)
                )
            except filelock.Timeout:
                raise SwapmeetError(self._refusal) from None

    def _store(self, key: LocalKey) -> None:
        write_atomically(self.key_file, key.to_bytes(), private=True, kind=SwapmeetError)
        self._key = key


class _Versioned(msgspec.Struct):
    format: int


def _read(path: Path) -> bytes | None:
    with explained("read", path, SwapmeetError), suppress(FileNotFoundError):
        return path.read_bytes()
    return None
