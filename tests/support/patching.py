"""Patches in memory, and what must hold of their reader for any bytes at all."""

import io
import random

from swapmeet.fleet.patches import format, making, reading
from swapmeet.fleet.patches.content import Content, Outline
from swapmeet.fleet.patches.format import Instruction, PatchError, Segment
from swapmeet.fleet.patches.literals import compress
from swapmeet.protocol import Manifest
from swapmeet.protocol.content.hashing import block_hash

BASE, OUTLINE = random.Random(0).randbytes(300), Outline(64, None, b"")
SIZE = 200


def patch_between(old, new):
    manifests = map(Manifest.of_file, (new, old))
    return b"".join(making.records(new, next(manifests), old, next(manifests), lambda: None))


def made_by(patch, old, size):
    """The manifest of what it makes."""
    earlier = Manifest.of_file(old)
    base = Content.at(old, earlier), Outline.of(earlier)
    outline, blocks = reading.unpack(io.BytesIO(patch), size, *base)
    return outline.with_hashes(size, b"".join(map(block_hash, blocks)))


def literally(content):
    return Segment([Instruction(len(content), 0, None)], [], compress(content, b""))


def by_hand(*segments, outline=OUTLINE):
    records = map(format.encode, (literally(encoded := outline.to_bytes()), *segments))
    return format.header(len(encoded)) + b"".join(records)


def read_by_hand(patch, size=SIZE):
    outline, blocks = reading.unpack(io.BytesIO(patch), size, Content.of_bytes(BASE), OUTLINE)
    return outline, b"".join(blocks)


SAMPLES = [
    by_hand(literally(BASE[:SIZE])),
    by_hand(Segment([Instruction(0, 150, 7), Instruction(0, 50, None)], [], b"")),
    by_hand(Segment([Instruction(100, 100, 0)], [(9, 200)], compress(BASE[50:150], BASE[9:209]))),
]


def check_patch(data):
    """It makes the signed size, or is refused. Either way, it never gives more than that."""
    made_bytes = 0
    try:
        outline, blocks = reading.unpack(io.BytesIO(data), SIZE, Content.of_bytes(BASE), OUTLINE)
        for block in blocks:
            made_bytes += len(block)
            assert made_bytes <= SIZE and 0 < len(block) <= outline.block_size
    except PatchError:
        return False
    assert made_bytes == SIZE
    return True
