"""Reading what an xz, gzip or zstd file holds. One that is damaged or cut short is refused."""

import gzip
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from ..protocol.base.limits import KIB, MIB
from ..protocol.content.compression import StandardZstd, zstd
from ..protocol.errors import InputError

_MARKS = {
    "xz": (b"\xfd7zXZ\0",),
    "gzip": (b"\x1f\x8b\x08",),
    "zstd": (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"),  # pzstd begins with a skippable frame.
}
_PLAIN_SUFFIXES = dict.fromkeys([".xz", ".gz", ".zst", ".zstd"], "")
_PLAIN_SUFFIXES |= dict.fromkeys([".txz", ".tgz", ".tzst"], ".tar")
_INPUT_BYTES = 64 * KIB


def format_of(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        head = file.read(8)
    return next((name for name, marks in _MARKS.items() if head.startswith(marks)), None)


def plain_name(name: str) -> str:
    """`pi.img.xz` holds `pi.img`."""
    path = Path(name)
    suffix = _PLAIN_SUFFIXES.get(path.suffix.lower())
    return name if suffix is None or not path.stem.strip(".") else path.stem + suffix


def decompressed(file: BinaryIO, kind: str, name: str) -> Iterator[bytes]:
    """`kind` is from `format_of`, and `name` is for errors."""
    faults: tuple[type[Exception], ...] = (OSError, zlib.error)
    advice = f"use `{kind} -dc FILE | swapmeet send -`"
    try:
        if kind == "gzip":
            reader = gzip.GzipFile(fileobj=file, mode="rb")
            yield from iter(lambda: reader.read(MIB), b"")
        elif kind == "xz":
            import lzma  # A Python that was built from source may lack it.

            faults += (lzma.LZMAError,)
            yield from _streams(file, lzma.LZMADecompressor)
        elif zstd:
            faults += (zstd.error,)
            if isinstance(zstd, StandardZstd):
                yield from _streams(file, zstd.new_decompressor)
            else:
                yield from zstd.expand_file(file)
        else:
            raise ImportError
    except ImportError:
        raise InputError(f"this Python cannot read {kind}; {advice}") from None
    except OverflowError:  # cramjam needs all of the file mapped at once.
        raise InputError(f"{name} is too large for a 32-bit system to map; {advice}") from None
    except EOFError:
        raise InputError(f"{name} is cut short; get it again") from None
    except faults as error:
        cause = getattr(error, "strerror", None) or f"it is damaged ({error})"
        raise InputError(f"cannot decompress {name}: {cause}") from None


def _streams(file: BinaryIO, new_decompressor: Callable[[], Any]) -> Iterator[bytes]:
    """One after another. Python's own `LZMAFile` ends quietly at one whose start is damaged."""
    decompressor, pending = None, b""
    while True:
        is_hungry = not pending and (not decompressor or decompressor.needs_input)
        if is_hungry and not (pending := file.read(_INPUT_BYTES)):
            if decompressor:
                raise EOFError
            return
        if not decompressor and not (pending := pending.lstrip(b"\0")):  # Padding.
            continue
        decompressor = decompressor or new_decompressor()
        yield decompressor.decompress(pending, MIB)
        pending = b""
        if decompressor.eof:
            decompressor, pending = None, decompressor.unused_data
