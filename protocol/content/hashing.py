"""Hashing content block by block, on every core where that pays."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from io import BytesIO
from typing import NamedTuple

import numpy as np
from blake3 import blake3

from ..base.limits import KIB, MIB
from .rolling import rolling_bytes, rolling_hashes

HASH_BYTES = 32
_CHUNK_BYTES = 256 * KIB  # Few system calls, yet still in the processor's cache when it is hashed.
_STRETCH_BYTES, _STRETCH_BLOCKS = 8 * MIB, 4096
_STRETCHES_AHEAD = 8  # For each thread. Enough to keep it busy while another waits for the disk.
_THREADED_BLOCK_BYTES = 32 * KIB  # With less, threads only take turns at the interpreter.
_MAX_THREADS = 8

Reader = Callable[[int, memoryview], object]
"""Fills a buffer from an offset, on any thread. It may return false instead if all is zeros."""


class Hashes(NamedTuple):
    digests: bytes
    filled: np.ndarray
    """Which blocks are not blank."""
    rolling: bytes


def block_hash(content: bytes | memoryview) -> bytes:
    return blake3(content).digest()


def is_blank(content: bytes | memoryview) -> bool:
    return bytes(len(content)).startswith(content)


def hash_content(
    read: Reader,
    size: int,
    block_size: int,
    step: Callable[[int], None],
    *,
    full: bool = True,
    rolling: bool = False,
) -> Hashes:
    """All that `hash_stretches` yields, joined."""
    digests, filled, rolled = BytesIO(), bytearray(), BytesIO()
    for part in hash_stretches(read, size, block_size, step, full=full, rolling=rolling):
        digests.write(part.digests)
        filled += part.filled.data
        rolled.write(part.rolling)
    return Hashes(digests.getvalue(), np.frombuffer(filled, bool), rolled.getvalue())


def hash_stretches(
    read: Reader,
    size: int,
    block_size: int,
    step: Callable[[int], None],
    *,
    full: bool = True,
    rolling: bool = False,
) -> Generator[Hashes]:
    """The hashes of one stretch of blocks after another. `full` and `rolling` choose their kinds.

    `step` is told of each further count of bytes, and may raise to stop.
    """
    kept_bytes = rolling_bytes(-(-size // block_size), block_size) * rolling
    stride = min(max(_STRETCH_BYTES // block_size, 1), _STRETCH_BLOCKS) * block_size
    starts = range(0, size, stride)
    stretches = (range(start, min(start + stride, size)) for start in starts)
    work = partial(_hash_stretch, read, block_size, full, kept_bytes)
    threads = min(_cores(), len(starts)) if block_size >= _THREADED_BLOCK_BYTES else 1
    with closing(_in_order(work, stretches, threads)) as parts:
        for start, part in zip(starts, parts, strict=True):
            step(min(stride, size - start))
            yield part


def _in_order(
    work: Callable[[range], Hashes], stretches: Iterable[range], threads: int
) -> Generator[Hashes]:
    """A pool's own `map` makes every future at once, at over a kilobyte each."""
    if threads <= 1:
        yield from map(work, stretches)
        return
    pool, futures = ThreadPoolExecutor(threads, "swapmeet-hash"), deque[Future[Hashes]]()
    try:
        for stretch in stretches:
            futures.append(pool.submit(work, stretch))
            if len(futures) > _STRETCHES_AHEAD * threads:
                yield futures.popleft().result()
        yield from (future.result() for future in futures)
    finally:
        pool.shutdown(cancel_futures=True)


def _cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return min(len(affinity(0)) if affinity else os.cpu_count() or 1, _MAX_THREADS)


def _hash_stretch(
    read: Reader, block_size: int, full: bool, kept_bytes: int, stretch: range
) -> Hashes:
    chunk_bytes = min(max(_CHUNK_BYTES // block_size, 1) * block_size, len(stretch))
    chunk, zeros = memoryview(bytearray(chunk_bytes)), bytes(chunk_bytes)
    zero_digest, digests, filled, rolled = b"", bytearray(), bytearray(), bytearray()
    for offset in stretch[::chunk_bytes]:
        content = chunk[: stretch.stop - offset]
        if not read(offset, content):
            content = memoryview(zeros)[: len(content)]
        for start in range(0, len(content), block_size) if full else ():
            block = content[start : start + block_size]
            filled.append(content.obj is not zeros and not zeros.startswith(block))
            if filled[-1] or len(block) < block_size:
                digests += blake3(block).digest()
            else:
                digests += (zero_digest := zero_digest or block_hash(block))
        if kept_bytes:
            rolled += rolling_hashes(content, block_size, kept_bytes)
    return Hashes(bytes(digests), np.frombuffer(filled, bool), bytes(rolled))
