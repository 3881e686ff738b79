"""Rolling hashes, which show where in another file a block of the content may lie.

They only point, and BLAKE3 decides. So each is cut to as few bytes as keep false leads cheap.
"""

import numpy as np

from ..base.slices import slices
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
        keys = _keys(np.frombuffer(hashes, np.uint8).reshape(-1, kept_bytes), wanted)
        sieve = np.zeros(1 << max(len(keys).bit_length(), 1), "<u8")
        for part in slices(len(keys)):
            np.bitwise_or.at(sieve, sieve_places(keys[part], len(sieve)), sieve_bits(keys[part]))
        mask = (1 << 64) - (1 << 64 - 8 * kept_bytes)
        self._arguments = block_size, sieve.tobytes(), keys.tobytes(), mask

    def first_candidate(self, content: memoryview) -> int | None:
        """The first offset at which a wanted block may begin."""
        offset = find(content, *self._arguments)
        return None if offset < 0 else offset


def _keys(hashes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """In rising order, and without 0, or every offset in a run of zeros would be a candidate."""
    padded = np.zeros((np.count_nonzero(wanted), 8), np.uint8)
    padded[:, ::-1][:, : hashes.shape[1]] = hashes[wanted]
    keys = padded.view("<u8")[:, 0]
    keys.sort()
    return keys[np.append(keys[:1] != 0, keys[1:] != keys[:-1])]
