"""zstd with a *prefix*: bytes that both sides have, and that the compressed ones may refer to.

The zstd that ARM has takes no prefix. But a prefix is the same as earlier output. So only a frame's
blocks are stored, and a reader makes a frame in which raw blocks with the prefix go before them.
"""

from collections.abc import Iterable
from itertools import chain

from ...protocol.base.limits import KIB
from ...protocol.content import compression

_LEVEL, _QUICK_LEVEL = 12, 3
_MAGIC = b"\x28\xb5\x2f\xfd"
_ONE_SEGMENT_OF_32_BITS = b"\xa0"
BLOCK_BYTES = 128 * KIB
_LEAST_PREFIX_BYTES = 8  # zstd refuses a shorter one.


def can_use_prefix() -> bool:
    """For compressing."""
    return isinstance(compression.zstd, compression.StandardZstd)


def compress(content: bytes | bytearray, prefix: bytes) -> bytes:
    zstd = compression.zstd
    assert zstd
    if len(prefix) >= _LEAST_PREFIX_BYTES:
        assert isinstance(zstd, compression.StandardZstd)
        return _blocks_of(zstd.compress_after(prefix, content, _LEVEL))
    does_shrink = compression.compress(memoryview(content), _QUICK_LEVEL)
    return _blocks_of(zstd.compress(memoryview(content), _LEVEL if does_shrink else _QUICK_LEVEL))


def expand(blocks: bytes, size: int, prefix: Iterable[bytearray], prefix_bytes: int) -> bytes:
    """Raises `MessageError` unless they make exactly that size.

    The prefix comes in pieces of at most `BLOCK_BYTES`, so that only zstd holds all of it.
    """
    header = _MAGIC + _ONE_SEGMENT_OF_32_BITS + (prefix_bytes + size).to_bytes(4, "little")
    raw_blocks = ((len(piece) << 3).to_bytes(3, "little") + piece for piece in prefix)
    frame = chain([header], raw_blocks, [blocks])
    return compression.expand_frame(frame, prefix_bytes + size, prefix_bytes)


def _blocks_of(frame: bytes) -> bytes:
    """Without the header and any checksum, as RFC 8878 lays them out."""
    flags = frame[len(_MAGIC)]
    is_one_segment = flags >> 5 & 1
    size_bytes = (is_one_segment, 2, 4, 8)[flags >> 6]
    start = len(_MAGIC) + 1 + (not is_one_segment) + size_bytes
    return frame[start : len(frame) - (flags & 4)]
