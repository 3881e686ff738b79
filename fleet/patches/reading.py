"""Reading a patch that nobody vouches for. Whatever is wrong with it raises `PatchError`."""

from collections.abc import Iterator
from itertools import chain
from typing import BinaryIO

from ...protocol.base.limits import MAX_BLOCK_BYTES, MAX_BLOCKS, MIN_BLOCK_BYTES
from ...protocol.errors import MessageError
from . import literals
from .content import Content, Outline
from .format import (
    LEAST_SEGMENT_BYTES,
    MAX_LITERAL_BYTES,
    MAX_PREFIX_BYTES,
    PatchError,
    Segment,
    decode,
    read,
    read_header,
)


def unpack(
    file: BinaryIO, size: int, base: Content, base_outline: Outline
) -> tuple[Outline, Iterator[memoryview]]:
    """The outline, and then the blocks, of new content that is known to have this size."""
    encoded = bytearray()
    for piece in _pieces(file, read_header(file), Content.of_bytes(base_outline.to_bytes())):
        encoded += piece
    outline = decode(encoded, Outline)
    if not max(MIN_BLOCK_BYTES, size / MAX_BLOCKS) <= outline.block_size <= MAX_BLOCK_BYTES:
        raise PatchError("has a block size that is not allowed")
    return outline, _blocks(_pieces(file, size, base), outline.block_size)


def _blocks(pieces: Iterator[bytes | bytearray], block_size: int) -> Iterator[memoryview]:
    held = bytearray()
    for piece in pieces:
        held += piece
        whole_bytes = len(held) - len(held) % block_size
        for start in range(0, whole_bytes, block_size):
            yield memoryview(held[start : start + block_size])
        del held[:whole_bytes]
    if held:
        yield memoryview(held)


def _pieces(file: BinaryIO, size: int, base: Content) -> Iterator[bytes | bytearray]:
    while size:
        segment = read(file, Segment)
        literal_bytes = sum(each.literal_bytes for each in segment.instructions)
        made_bytes = literal_bytes + sum(each.copied_bytes for each in segment.instructions)
        if not min(LEAST_SEGMENT_BYTES, size) <= made_bytes <= size:
            raise PatchError("does not make the size that was signed")
        size -= made_bytes
        yield from _made_by(segment, _literals_of(segment, literal_bytes, base), base)


def _made_by(segment: Segment, new: bytes, base: Content) -> Iterator[bytes | bytearray]:
    taken = 0
    for each in segment.instructions:
        yield new[taken : (taken := taken + each.literal_bytes)]
        yield from _copy(base, each.offset, each.copied_bytes)


def _literals_of(segment: Segment, size: int, base: Content) -> bytes:
    prefix_bytes = sum(length for _, length in segment.references)
    if size > MAX_LITERAL_BYTES or prefix_bytes > MAX_PREFIX_BYTES:
        raise PatchError("has too large a segment")
    if not size:
        return b""
    prefix = chain.from_iterable(_copy(base, *each) for each in segment.references)
    try:
        return literals.expand(segment.literals, size, prefix, prefix_bytes)
    except MessageError as error:
        raise PatchError(f"is damaged ({error})") from None


def _copy(base: Content, offset: int | None, length: int) -> Iterator[bytearray]:
    """In pieces. Without an offset, they are zeros."""
    if offset is not None and length and offset + length > base.size:
        raise PatchError("reaches past the end of its base")
    for start in range(0, length, literals.BLOCK_BYTES):
        count = min(length - start, literals.BLOCK_BYTES)
        yield bytearray(count) if offset is None else base.read(offset + start, count)
