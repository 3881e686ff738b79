"""The course of a merge, as a generator: it asks the peers, and guesses until a guess is right."""

import itertools
import logging
from collections.abc import Generator, Iterable, Mapping
from typing import TypeVar

import numpy as np

from ...protocol.base.limits import MAX_FILE_BYTES, MAX_GENERATION_BLOCKS, MIB
from ...protocol.content.manifest import Manifest, default_block_size
from ...protocol.content.survey import ENTRY
from ...protocol.errors import IncompleteError, MessageError
from ...protocol.wire.arrays import to_gaps
from ...protocol.wire.messages import Ask
from ...protocol.wire.records import Question
from .versions import BrokenCopy, Guess, Versions

log = logging.getLogger(__name__)

T = TypeVar("T")
Course = Generator[dict[bytes, Ask] | Manifest, dict[bytes, bytes], T]
"""Yields questions by run, and is sent their answers; or a manifest, and is resumed if wrong."""

MAX_GUESSES = 16
_MAX_CONSIDERED = 256
_MAX_FETCHED_BYTES = 256 * MIB
_BYTES_PER_QUESTION = 2 * MIB
_MOST_NAMED = 8


def assemble(names: Mapping[bytes, str], size: int | None, block_size: int | None) -> Course[None]:
    """`names` are by run; the first is given any joined blocks. Ends in an `IncompleteError`."""
    answers = yield {run: Ask(b"", 0, Question.LENGTH) for run in names}
    lengths = {run: min(int.from_bytes(answer), MAX_FILE_BYTES) for run, answer in answers.items()}
    block_size = block_size or default_block_size(max(lengths.values()) if size is None else size)
    answers = yield {run: Ask(b"", 0, Question.SURVEY, block_size) for run in names}
    runs = {
        BrokenCopy(names[run], *_read_survey(answer, block_size)): run
        for run, answer in answers.items()
    }
    versions = Versions(list(runs), block_size, size)
    for stranger in versions.strangers:
        log.warning("the copy of %s is of another file, and is left out", stranger.name)
    for copy, count in versions.dissenters().items():
        log.warning("the copy of %s differs from others in %d blocks", copy.name, count)
    yield from _fetch(versions, runs, block_size, is_thorough=False)
    first = versions.guess()
    yield from _propose(first, next(iter(names)))
    yield from _fetch(versions, runs, block_size, is_thorough=True)
    tried = {first.manifest.id}
    for guess in itertools.islice(versions.alternatives(), _MAX_CONSIDERED):
        if guess.manifest.id not in tried and len(tried) < MAX_GUESSES:
            log.info("that was not the file; trying another choice among the versions")
            tried.add(guess.manifest.id)
            yield from _propose(guess, next(iter(names)))
    doubtful = [copy.name for copy in versions.dissenters()]
    raise IncompleteError(_why_not(first, doubtful, is_size_known=size is not None))


def _read_survey(answer: bytes, block_size: int) -> tuple[int, np.ndarray]:
    length = int.from_bytes(answer[:8])
    if len(answer) != 8 + -(-length // block_size) * ENTRY.itemsize:
        raise MessageError("a survey does not cover its copy")
    return length, np.frombuffer(answer, ENTRY, offset=8)


def _fetch(
    versions: Versions, runs: Mapping[BrokenCopy, bytes], block_size: int, *, is_thorough: bool
) -> Course[None]:
    """Beyond the limit, a block is chosen by votes alone. The ends of the copies come first."""
    wanted = versions.wanted(is_thorough=is_thorough)
    room = max(_MAX_FETCHED_BYTES // block_size - len(versions.contents), 0)
    chosen = sorted(wanted, key=lambda version: -version[0])[:room]
    for batch in _batches(sorted(chosen), block_size):
        by_run: dict[bytes, list[tuple[int, bytes]]] = {}
        for version in batch:
            by_run.setdefault(runs[wanted[version]], []).append(version)
        answers = yield {
            run: Ask(b"", 0, Question.BLOCKS, block_size, to_gaps(np.array([at for at, _ in some])))
            for run, some in by_run.items()
        }
        for run, some in by_run.items():
            if len(answers[run]) != len(some) * block_size:
                raise MessageError("blocks that are cut short")
            blocks = np.frombuffer(answers[run], np.uint8).reshape(-1, block_size)
            versions.contents |= zip(some, blocks, strict=True)


def _propose(guess: Guess, keeper: bytes) -> Course[None]:
    block_size = guess.manifest.block_size
    for batch in _batches(sorted(guess.unheld), block_size):
        content = b"".join(guess.unheld[position] for position in batch)
        yield {keeper: Ask(b"", 0, Question.KEEP, block_size, to_gaps(np.array(batch)), content)}
    yield guess.manifest


def _batches(items: list[T], block_size: int) -> Iterable[list[T]]:
    step = min(_BYTES_PER_QUESTION // block_size, MAX_GENERATION_BLOCKS)
    return (items[start : start + step] for start in range(0, len(items), step))


def _why_not(guess: Guess, doubtful: list[str], *, is_size_known: bool) -> str:
    causes = []
    if guess.gaps:
        longest = sorted(guess.gaps, key=lambda gap: gap[0] - gap[1])[:_MOST_NAMED]
        listed = ", ".join(f"{start}-{end - 1}" for start, end in sorted(longest))
        more = f" and {len(guess.gaps) - len(longest):,} shorter ranges" * (
            len(guess.gaps) > len(longest)
        )
        causes.append(f"bytes {listed}{more} are blank in every copy, and may be missing")
    if doubtful:
        causes.append(f"the copies of {', '.join(sorted(doubtful)[:_MOST_NAMED])} disagree")
    if not is_size_known:
        causes.append(f"no copy goes beyond {guess.manifest.size} bytes (see --size)")
    return "; ".join(
        ["the copies do not make a file with that SHA-256", *causes, "or the digest is wrong"]
    )
