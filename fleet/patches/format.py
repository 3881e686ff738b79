"""How a patch is stored. docs/formats.md describes it. Every limit here also binds a reader."""

from typing import Annotated, BinaryIO, TypeVar

import msgspec
from msgspec import Meta, Struct

from ...protocol.base.limits import MAX_FILE_BYTES, MIB
from ...protocol.errors import InputError

FORMAT = 1
MARK = b"\x89swapmeet patch\n"
MAX_OUTLINE_BYTES = 16 * MIB
MAX_LITERAL_BYTES = 2 * MIB
MAX_PREFIX_BYTES = 6 * MIB
MAX_INSTRUCTIONS = 16_384
MAX_REFERENCES = 1024
LEAST_SEGMENT_BYTES = MIB
"""What any but the last must make. So the work of applying is in proportion to the result."""
_MAX_RECORD_BYTES = MAX_LITERAL_BYTES + MIB

T = TypeVar("T")
_Count = Annotated[int, Meta(ge=0, le=MAX_FILE_BYTES)]


class PatchError(InputError):
    def __init__(self, fault: str) -> None:
        super().__init__(f"the patch {fault}")


class Instruction(Struct, array_like=True):
    """Take the next bytes of the literals. Then copy from the base, or write zeros."""

    literal_bytes: _Count
    copied_bytes: _Count
    offset: _Count | None


class Segment(Struct, array_like=True):
    instructions: Annotated[list[Instruction], Meta(max_length=MAX_INSTRUCTIONS)]
    references: Annotated[list[tuple[_Count, _Count]], Meta(max_length=MAX_REFERENCES)]
    """The offset and the length of each stretch of the base that makes the literals' prefix."""
    literals: bytes


def header(outline_bytes: int) -> bytes:
    return MARK + encode(FORMAT) + encode(outline_bytes)


def read_header(file: BinaryIO) -> int:
    """The size of the new outline."""
    if file.read(len(MARK)) != MARK:
        raise PatchError("is not one of swapmeet's")
    if (version := read(file, int)) != FORMAT:
        raise PatchError(f"has format {version}; upgrade swapmeet to read it")
    if not 0 <= (outline_bytes := read(file, int)) <= MAX_OUTLINE_BYTES:
        raise PatchError("has too large an outline")
    return outline_bytes


def encode(record: object) -> bytes:
    return len(encoded := msgspec.msgpack.encode(record)).to_bytes(4) + encoded


def read(file: BinaryIO, kind: type[T]) -> T:
    if (length := int.from_bytes(file.read(4))) > _MAX_RECORD_BYTES:
        raise PatchError("has too long a record")
    return decode(file.read(length), kind)


def decode(encoded: bytes | bytearray, kind: type[T]) -> T:
    try:
        return msgspec.msgpack.decode(encoded, type=kind)
    except (msgspec.DecodeError, RecursionError) as error:
        raise PatchError(f"is damaged ({error})") from None
