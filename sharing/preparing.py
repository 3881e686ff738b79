"""Getting what `send` was given as a file that can be read again: spooled, if it has to be."""

import logging
import os
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from pathlib import Path
from threading import Event
from typing import BinaryIO

from ..protocol.base.files import StrPath, check_content, explained, name_of, resize
from ..protocol.base.limits import KIB, MAX_FILE_BYTES
from ..protocol.base.units import format_size
from ..protocol.content.hashing import is_blank
from ..protocol.errors import InputError, StoppedError
from .decompression import decompressed, format_of, plain_name
from .pipes import chunks_of, on_own_thread
from .spool import explained_with_advice, spool_folder

log = logging.getLogger(__name__)

STREAM_NAME = "stdin"
_HOLE_BYTES = 64 * KIB

Spooling = Callable[[int, float], None]
"""Is told the bytes that have been spooled, and what share of a compressed file that has taken."""


@asynccontextmanager
async def prepared(
    source: StrPath | BinaryIO, *, decompress: bool, spooling: Spooling | None
) -> AsyncIterator[Path]:
    if isinstance(source, str | os.PathLike) and not decompress:
        _tell_if_compressed(path := Path(source), str(path))
        yield path
        return
    is_over = Event()

    def tell(size: int, share: float) -> None:
        if is_over.is_set():
            raise StoppedError("stopped")
        if spooling:
            spooling(size, share)

    with spool_folder() as folder:
        try:
            yield await on_own_thread(lambda: _spool(source, folder, decompress, tell))
        finally:
            is_over.set()


def _spool(source: StrPath | BinaryIO, folder: Path, decompress: bool, tell: Spooling) -> Path:
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        return _decompress(path, folder / plain_name(name_of(path)), str(path), tell)
    spooled = folder / STREAM_NAME
    path = spooled.with_suffix(".compressed") if decompress else spooled
    if not _write(chunks_of(source), path, lambda size: tell(size, 0)):
        log.warning("the input was empty")
    if decompress:
        _decompress(path, spooled, "the input", tell)
        path.unlink()
    else:
        _tell_if_compressed(path, "the input")
    return spooled


def _decompress(path: Path, plain: Path, name: str, tell: Spooling) -> Path:
    """The result is as private and as old as the compressed file."""
    check_content(path)
    with explained("read", path):
        if not (kind := format_of(path)):
            raise InputError(
                f"{name} is not compressed by xz, gzip or zstd; for another format, unpack it "
                "into `swapmeet send -`"
            )
        with path.open("rb") as file:
            status, chunks = os.fstat(file.fileno()), decompressed(file, kind, name)
            _write(chunks, plain, lambda size: tell(size, file.tell() / status.st_size))
    with explained_with_advice(plain.parent):
        plain.chmod(status.st_mode & 0o777 | 0o400)
        os.utime(plain, ns=(status.st_atime_ns, status.st_mtime_ns))
    return plain


def _write(chunks: Iterable[bytes], path: Path, tell: Callable[[int], None]) -> int:
    """With holes for its zeros, which are most of many an image. Returns the size."""
    size = 0
    with explained_with_advice(path.parent), path.open("xb") as file:
        for chunk in map(memoryview, chunks):
            for start in range(0, len(chunk), _HOLE_BYTES):
                if not is_blank(part := chunk[start : start + _HOLE_BYTES]):
                    file.seek(size + start)
                    file.write(part)
            if (size := size + len(chunk)) > MAX_FILE_BYTES:
                raise InputError(f"the content is over the limit of {format_size(MAX_FILE_BYTES)}")
            tell(size)
        file.flush()
        resize(file, size)
    return size


def _tell_if_compressed(path: Path, name: str) -> None:
    with explained("read", path):
        if format_of(path):
            log.warning(
                "%s is compressed, so receivers can reuse nothing of another version; "
                "to send what it holds, add --decompress",
                name,
            )
