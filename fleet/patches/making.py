"""Making a patch. What the base does not have exactly is compressed beside what resembles it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...protocol.base.limits import KIB
from ...protocol.content.briefs import SHORT_HASH_BYTES
from ...protocol.content.index import BlockIndex
from ...protocol.content.manifest import Manifest
from . import literals
from .content import Content, Outline, Step
from .format import (
    MAX_INSTRUCTIONS,
    MAX_LITERAL_BYTES,
    MAX_OUTLINE_BYTES,
    MAX_PREFIX_BYTES,
    Instruction,
    Segment,
    encode,
    header,
)
from .matching import PAGE_BYTES, Copy, Literal, pieces_of

_GRANULE_BYTES = 8 * KIB
_WORTHWHILE = 0.97


def records(
    path: Path, manifest: Manifest, base_path: Path, base: Manifest, step: Step
) -> Iterator[bytes]:
    """Joined, they are the patch. Raises `OSError`."""
    outline, earlier = (Content.of_bytes(Outline.of(each).to_bytes()) for each in (manifest, base))
    yield header(outline.size)
    yield from map(encode, _segments(outline, earlier, step))
    yield from map(encode, _segments(Content.at(path, manifest), Content.at(base_path, base), step))


def most_useful_bytes(manifest: Manifest, base: Manifest) -> int:
    """A larger patch would save nothing on exchanging blocks, or could not be read."""
    if (outline_bytes := len(Outline.of(manifest).to_bytes())) > MAX_OUTLINE_BYTES:
        return 0
    index = BlockIndex(manifest)
    is_lacking = index.distinct & (BlockIndex(base).identify(bytes(manifest._hashes)) < 0)
    lacking_bytes = int(np.count_nonzero(is_lacking)) * manifest.block_size
    described_bytes = outline_bytes + manifest.blocks * SHORT_HASH_BYTES
    return int(_WORTHWHILE * min(lacking_bytes + described_bytes, manifest.size))


def _segments(new: Content, base: Content, step: Step) -> Iterator[Segment]:
    draft = _Draft()
    for piece in pieces_of(new, base, step):
        if draft.is_full:
            yield draft.finish(base)
            draft = _Draft()
        draft.add(piece)
    if draft.instructions:
        yield draft.finish(base)


class _Draft:
    def __init__(self) -> None:
        self.instructions: list[Instruction] = []
        self._literals, self._likely = bytearray(), list[np.ndarray]()

    @property
    def is_full(self) -> bool:
        has_room = len(self._literals) + PAGE_BYTES <= MAX_LITERAL_BYTES
        return not has_room or len(self.instructions) == MAX_INSTRUCTIONS

    def add(self, piece: Copy | Literal) -> None:
        last = self.instructions[-1] if self.instructions else None
        if not last or (last.copied_bytes and not _continues(last, piece)):
            self.instructions.append(last := Instruction(0, 0, None))
        if isinstance(piece, Literal):
            last.literal_bytes += len(piece.content)
            self._literals += piece.content
            self._likely.append(piece.likely)
        else:
            last.offset = last.offset if last.copied_bytes else piece.offset
            last.copied_bytes += piece.length

    def finish(self, base: Content) -> Segment:
        if not self._literals:
            return Segment(self.instructions, [], b"")
        has_prefix = literals.can_use_prefix()
        references = _references(np.concatenate(self._likely), base.size) if has_prefix else []
        prefix = b"".join(base.read(*stretch) for stretch in references)
        return Segment(self.instructions, references, literals.compress(self._literals, prefix))


def _continues(last: Instruction, piece: Copy | Literal) -> bool:
    following = None if last.offset is None else last.offset + last.copied_bytes
    return isinstance(piece, Copy) and piece.offset == following


def _references(likely: np.ndarray, base_size: int) -> list[tuple[int, int]]:
    """The stretches of the base that most of those offsets are in or beside."""
    granules = likely // _GRANULE_BYTES
    near = np.concatenate([granules, granules, granules - 1, granules + 1])
    is_inside = (near >= 0) & (near * _GRANULE_BYTES < base_size)
    near, votes = np.unique(near[is_inside], return_counts=True)
    best = np.sort(near[np.argsort(-votes, kind="stable")[: MAX_PREFIX_BYTES // _GRANULE_BYTES]])
    runs = np.split(best * _GRANULE_BYTES, np.flatnonzero(np.diff(best) > 1) + 1)
    return [
        (int(run[0]), min(len(run) * _GRANULE_BYTES, base_size - int(run[0])))
        for run in runs
        if len(run)
    ]
