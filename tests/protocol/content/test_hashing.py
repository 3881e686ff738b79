import threading

import pytest
from scenes import KIB, random_bytes

from swapmeet.protocol.content import hashing
from swapmeet.protocol.content.hashing import block_hash, hash_content, hash_stretches

SIZE = 32 * KIB


@pytest.fixture(autouse=True)
def short_stretches_on_two_threads(monkeypatch):
    monkeypatch.setattr(hashing, "_STRETCH_BLOCKS", 2)
    monkeypatch.setattr(hashing, "_cores", lambda: 2)


def test_stretches_are_joined_in_order():
    content, steps = random_bytes(100 * SIZE + 1), []

    def read(offset, into):
        into[:] = content[offset : offset + len(into)]
        return True

    hashes = hash_content(read, len(content), SIZE, steps.append)
    blocks = (content[start : start + SIZE] for start in range(0, len(content), SIZE))
    assert hashes.digests == b"".join(map(block_hash, blocks))
    assert hashes.filled.tolist() == [True] * 101 and sum(steps) == len(content)


def test_threads_read_only_a_little_ahead_and_end_with_their_reader():
    offsets = []
    parts = hash_stretches(lambda at, _: offsets.append(at), 10_000 * SIZE, SIZE, lambda _: None)
    next(parts)
    parts.close()
    assert len(offsets) < 20
    assert not any(each.name.startswith("swapmeet-hash") for each in threading.enumerate())
