"""Rolling hashes, which show where in another file a block of the content may lie.

They only point, and BLAKE3 decides. So each is cut to as few bytes as keep false leads cheap.
"""

import numpy as np

from ..errors import MessageError
from .rolling_fallback import sieve_bits, sieve_places

try:
    from ._rolling import find, hash_blocks  # pyright: ignore[reportMissingModuleSource]
except ImportError:
    from .rolling_fallback import find, hash_blocks

_MARGIN_BITS = 8  # A search then spends a 256th of BLAKE3's time for those bytes on false leads.


def rolling_bytes(blocks: int, block_size: int) -> int:
    """How many bytes of each block's hash are kept."""
    return max(-(-((blocks * block_size).bit_length() + _MARGIN_BITS) // 8), 4)


def rolling_hashes(content: memoryview, block_size: int, kept_bytes: int) -> bytes:
    """The top bytes of each block's hash. A short block at the end gets zeros."""
    hashes = hash_blocks(content, block_size).ljust(-(-len(content) // block_size) * 8, b"\0")
    return np.frombuffer(hashes, np.uint8).reshape(-1, 8)[:, :kept_bytes].tobytes()


class RollingTable:
    def __init__(self, hashes: bytes, wanted: np.ndarray, block_size: int) -> None:
        """`wanted` is a mask of the blocks to look for."""
        kept_bytes = rolling_bytes(len(wanted), block_size)
        if len(hashes) != kept_bytes * len(wanted):
            raise MessageError("the rolling hashes are not one for each block")
        padded = np.zeros((len(wanted), 8), np.uint8)
        padded[:, :kept_bytes] = np.frombuffer(hashes, np.uint8).reshape(-1, kept_bytes)
        keys = np.unique(padded.view(">u8")[wanted, 0])
        keys = keys[keys != 0]  # Or every offset in a run of zeros would be a candidate.
        sieve = np.zeros(1 << max(len(keys).bit_length(), 1), "<u8")
        np.bitwise_or.at(sieve, sieve_places(keys, len(sieve)), sieve_bits(keys))
        mask = (1 << 64) - (1 << 64 - 8 * kept_bytes)
        self._arguments = block_size, sieve.tobytes(), keys.astype("<u8").tobytes(), mask

    def first_candidate(self, content: memoryview) -> int | None:
        """The first offset at which a wanted block may begin."""
        offset = find(content, *self._arguments)
        return None if offset < 0 else offset
