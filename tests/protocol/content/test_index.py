"""With short hashes, the proof covers every content that has ever passed for a block."""

import itertools
import tracemalloc

import pytest
from collisions import SIZE, X, Y
from scenes import random_bytes

from swapmeet.protocol import Manifest
from swapmeet.protocol.content.briefs import from_brief, to_brief
from swapmeet.protocol.content.hashing import block_hash
from swapmeet.protocol.content.index import BlockIndex, UnprovenError


def hashes_of(blocks):
    return b"".join(map(block_hash, blocks))


def manifest_of(*blocks):
    return Manifest(SIZE * len(blocks), SIZE, hashes_of(blocks))


def abridged(manifest, manifest_id=None):
    brief = to_brief(manifest, abridge=True, shrink=False)
    return BlockIndex(from_brief(brief, manifest_id or manifest.id, may_be_abridged=True))


WAYS = {
    "together": lambda index, blocks: (index.identify(hashes_of(blocks)) == 0).all(),
    "in turn": lambda index, blocks: all(index.identify(block_hash(b)) == 0 for b in blocks),
    "by place": lambda index, blocks: all(index.matches(*each) for each in enumerate(blocks)),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("held", list(itertools.product("XY", repeat=2)), ids="".join)
def test_only_the_exact_blocks_are_proved_and_then_no_others_pass(way, held):
    manifest, is_exact = manifest_of(X, X), "Y" not in held
    index = abridged(manifest)
    assert WAYS[way](index, [{"X": X, "Y": Y}[name] for name in held])
    if is_exact:
        index.prove()
    else:
        with pytest.raises(UnprovenError):
            index.prove()
    assert index.take_full_hashes(manifest) == is_exact
    assert index.matches(1, X) and not index.matches(1, Y)
    assert index.identify(hashes_of([Y, X])).tolist() == [-1, 0]


def test_full_hashes_tell_apart_blocks_that_begin_alike():
    index = BlockIndex(manifest_of(X, Y, X))
    assert index.first_twin.tolist() == [0, 1, 0]
    assert index.identify(hashes_of([Y, X, bytes(SIZE)])).tolist() == [1, 0, -1]


@pytest.mark.parametrize("told", [[X, X], [X, bytes(SIZE)]], ids=["twins", "blank"])
def test_short_hashes_that_are_not_the_manifests_are_refused(told):
    manifest = manifest_of(X, Y)
    with pytest.raises(UnprovenError):
        abridged(manifest_of(*told), manifest.id).take_full_hashes(manifest)


def test_an_index_with_full_hashes_keeps_no_copy_of_them():
    manifest = Manifest(SIZE * 10_000, SIZE, random_bytes(32 * 10_000))
    BlockIndex(manifest)  # NumPy loads parts of itself at their first use.
    tracemalloc.start()
    index = BlockIndex(manifest)
    kept_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept_bytes < 32 * index.manifest.blocks


def test_twins_and_zeros_far_apart_are_found_and_proved_only_once_all_have_passed():
    blocks = [(number % 4500).to_bytes(SIZE) for number in range(10_000)]
    content, index = b"".join(blocks), abridged(manifest_of(*blocks))
    assert index.twins(1) == [1, 4501, 9001] and index.twins(4499) == [4499, 8999]
    assert index.zero.nonzero()[0].tolist() == [0, 4500, 9000] and index.distinct.sum() == 4499

    def read(offset, into):
        into[:] = content[offset : offset + len(into)]
        return True

    index.identify_content(read, 4499 * SIZE, lambda _: None)
    with pytest.raises(UnprovenError):
        index.prove()
    identities, filled = index.identify_content(read, len(content), lambda _: None)
    assert identities.tolist() == [number % 4500 for number in range(10_000)]
    assert (filled != index.zero).all()
    index.prove()
    assert index.has_full_hashes
