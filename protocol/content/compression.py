"""zstd, for whoever has it. Whatever is compressed has a size that its reader knows beforehand."""

import mmap
import os
import platform
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from typing import Any, BinaryIO

from ..base.limits import KIB, MIB
from ..errors import MessageError

_FAILURES_PER_SKIP, _RAREST_SAMPLING = 64, 8
_WORTHWHILE = 0.97
_LEAST_WINDOW_LOG = 10
_SAMPLES, _SAMPLE_BYTES = 4, KIB

Part = bytes | bytearray | memoryview


class StandardZstd:
    """Python's own from 3.14 on, and its backport before that."""

    def __init__(self) -> None:
        home = "compression" if sys.version_info >= (3, 14) else "backports"
        self._zstd = import_module(f"{home}.zstd")
        self.error: type[Exception] = self._zstd.ZstdError

    def compress(self, content: bytes | memoryview, level: int) -> bytes:
        return self._zstd.compress(content, level)

    def compress_after(self, prefix: bytes, content: bytes | bytearray, level: int) -> bytes:
        """The frame may refer to any part of the prefix."""
        names = self._zstd.CompressionParameter
        options = {
            names.compression_level: level,
            names.window_log: max((len(prefix) + len(content)).bit_length(), _LEAST_WINDOW_LOG),
            names.enable_long_distance_matching: True,
        }
        earlier = self._zstd.ZstdDict(prefix, is_raw=True).as_prefix
        return self._zstd.compress(content, options=options, zstd_dict=earlier)

    def expand(self, parts: Iterable[Part], size: int, skipped: int) -> bytes | None:
        reader, kept, made = self._zstd.ZstdDecompressor(), list[bytes](), 0
        for part in parts:
            if reader.eof or made > size:
                return None
            expanded = reader.decompress(part, size + 1 - made)
            kept.append(expanded[max(skipped - made, 0) :])
            made += len(expanded)
        is_exact = made == size and reader.eof and not reader.unused_data
        return b"".join(filter(None, kept)) if is_exact else None

    def new_decompressor(self) -> Any:
        """For a file of the user's own, which may have been made with `--long`."""
        longest = self._zstd.DecompressionParameter.window_log_max
        return self._zstd.ZstdDecompressor(options={longest: longest.bounds()[1]})


class CramjamZstd:
    """For Linux on ARM, where the backport has no 32-bit wheel."""

    def __init__(self) -> None:
        cramjam = import_module("cramjam")
        self._zstd, self._open = cramjam.zstd, cramjam.File
        self.error: type[Exception] = cramjam.DecompressionError

    def compress(self, content: bytes | memoryview, level: int) -> bytes:
        return bytes(self._zstd.compress(content, level))

    def expand(self, parts: Iterable[Part], size: int, skipped: int) -> bytes | None:
        import numpy as np  # An idle device loads this file, and should not load NumPy.

        frame, expanded = bytearray(), np.empty(size, np.uint8)  # It takes memory as it is filled.
        for part in parts:
            frame += part
        is_exact = self._zstd.decompress_into(frame, expanded) == size
        return bytes(expanded[skipped:]) if is_exact else None

    def expand_file(self, file: BinaryIO) -> Iterator[bytes]:
        """The library can only write a whole file in one call, so that file is a pipe."""
        reading, writing = os.pipe()

        def fill() -> None:
            try:
                size = os.fstat(file.fileno()).st_size  # With 32 bits, 2 GiB is an OverflowError.
                # Its own way to open a file needs the right to write it.
                with mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ) as frames:
                    self._zstd.decompress_into(frames, self._open(f"/dev/fd/{writing}", read=False))
            finally:
                os.close(writing)

        with ThreadPoolExecutor(1) as thread, os.fdopen(reading, "rb") as pipe:
            filling = thread.submit(fill)
            yield from iter(lambda: pipe.read(MIB), b"")
            filling.result()


def find_zstd() -> StandardZstd | CramjamZstd | None:
    is_arm = platform.machine().startswith(("aarch64", "armv"))
    for library in (StandardZstd, CramjamZstd) if is_arm else (StandardZstd,):
        with suppress(ImportError):
            return library()
    return None


zstd = find_zstd()
HAS_ZSTD = zstd is not None


def compress(content: bytes | memoryview, level: int = 3) -> bytes | None:
    """None unless it shrinks enough to be worth the reader's time."""
    if not zstd:
        return None
    shrunk = zstd.compress(content, level)
    return shrunk if len(shrunk) < _WORTHWHILE * len(content) else None


def expand(content: bytes | memoryview, size: int) -> bytes | memoryview:
    """Content that is shorter than its `size` is compressed. No more than that is ever made."""
    return content if len(content) == size else expand_frame([content], size)


def expand_frame(parts: Iterable[Part], size: int, skipped: int = 0) -> bytes:
    """What the frame in these parts makes, but for the first `skipped` bytes of that."""
    if not zstd:
        raise MessageError("it is compressed, and zstd is not installed")
    try:
        expanded = zstd.expand(parts, size, skipped)
    except zstd.error as error:
        raise MessageError(f"it does not decompress: {error}") from None
    if expanded is None:
        raise MessageError(f"it does not decompress to {size:,} bytes")
    return expanded


class Compressor:
    """After content that does not shrink, it tries only a few samples until they do, and after
    many such it samples only now and then."""

    def __init__(self) -> None:
        self._failures = 0

    def shrink(self, content: memoryview) -> memoryview:
        is_worth_trying = not self._failures or self._samples_shrink(content)
        shrunk = compress(content) if is_worth_trying else None
        self._failures = 0 if shrunk else self._failures + 1
        return memoryview(shrunk) if shrunk else content

    def _samples_shrink(self, content: memoryview) -> bool:
        if self._failures % min(1 + self._failures // _FAILURES_PER_SKIP, _RAREST_SAMPLING):
            return False
        starts = range(0, len(content), -(-len(content) // _SAMPLES))
        return bool(compress(b"".join(content[start:][:_SAMPLE_BYTES] for start in starts)))
