import mmap
from contextlib import suppress

import msgspec
import numpy as np
import pytest
from blake3 import blake3
from hypothesis import given
from hypothesis import strategies as st

from swapmeet.protocol import InputError, Manifest
from swapmeet.protocol.content.index import BlockIndex
from swapmeet.protocol.content.manifest import is_manifest

MARK = b"\x89swapmeet manifest\n"
ENCODED = Manifest(40, 16, bytes(range(96))).to_bytes()


def framed(body):
    return MARK + body + blake3(body).digest() + MARK


def manifest_of(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    return Manifest.of_file(tmp_path / "file", 16)


def test_each_block_is_hashed_alone_and_the_last_is_not_padded(tmp_path):
    hashes = blake3(b"a" * 16).digest() + blake3(b"b").digest()
    assert manifest_of(tmp_path, b"a" * 16 + b"b") == Manifest(17, 16, hashes)


def test_any_flipped_bit_or_cut_is_found_and_is_not_taken_for_a_file_to_share(tmp_path):
    flips = [ENCODED[:n] + bytes([ENCODED[n] ^ 1]) + ENCODED[n + 1 :] for n in range(len(ENCODED))]
    for damaged in [*flips, *(ENCODED[:n] for n in range(8, len(ENCODED)))]:
        (tmp_path / "manifest").write_bytes(damaged)
        assert is_manifest(tmp_path / "manifest")
        with pytest.raises(InputError, match="damaged"):
            Manifest.load(tmp_path / "manifest")


def test_a_later_format_asks_for_an_upgrade():
    with pytest.raises(InputError, match="format 3; upgrade"):
        Manifest.from_bytes(framed(msgspec.msgpack.encode([3, {"new": "layout"}])))


NUMBERS = st.integers(-(1 << 63), (1 << 64) - 1) | st.integers(0, 64)
FIELDS = st.tuples(st.integers(1, 2), st.lists(NUMBERS | st.binary() | st.text(), max_size=4))


@given(st.binary() | FIELDS.map(msgspec.msgpack.encode))
def test_fuzzed_manifests_raise_only_input_error(body):
    with suppress(InputError):
        manifest = Manifest.from_bytes(framed(body))
        assert Manifest.from_bytes(manifest.to_bytes()) == manifest


def test_64_gib_fits_and_what_is_beyond_the_limits_is_refused_unread(tmp_path):
    assert Manifest(64 << 30, 1 << 18, bytes(32 << 18)).blocks == 1 << 18
    with (path := tmp_path / "sparse").open("wb") as file:
        file.truncate(257 << 30)
    with pytest.raises(InputError, match="at most 256 GiB"):
        Manifest.of_file(path)
    with pytest.raises(InputError, match="use larger blocks"):
        Manifest(1 << 30, 16, b"")


def test_twins_and_zero_blocks_are_not_distinct(tmp_path):
    index = BlockIndex(
        manifest_of(tmp_path, b"a" * 16 + bytes(16) + b"a" * 16 + b"b" * 16 + bytes(3))
    )
    assert index.distinct.tolist() == [True, False, False, True, False]
    assert index.twins(0) == [0, 2]
    assert index.describe(np.array([1, 0, 0, 1, 0], bool)) == "bytes 0-15, 32-63"


@pytest.mark.parametrize("changes", [1, 99])
@pytest.mark.parametrize("how", ["write", "memory map"])
def test_a_file_that_changes_while_it_is_hashed_is_hashed_again_or_refused(tmp_path, how, changes):
    (path := tmp_path / "file").write_bytes(bytes(1 << 16))
    values = iter(range(1, changes + 1))
    with path.open("r+b", 0) as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[:] = bytes(len(mapped))  # Later writes to these pages leave the times alone.

        def change(done, size):
            if done == size // 2 and (value := next(values, None)):
                target = file if how == "write" else mapped
                target.seek(0)
                target.write(bytes([value]) * size)

        if changes == 1:
            assert Manifest.of_file(path, 1 << 14, progress=change) == Manifest.of_file(
                path, 1 << 14
            )
        else:
            with pytest.raises(InputError, match="keeps changing"):
                Manifest.of_file(path, 1 << 14, progress=change)


def test_offsets_beyond_2_gib_are_right_where_numpy_counts_in_32_bits(monkeypatch):
    hashes = b"".join(number.to_bytes(32) for number in range(5000))
    index, missing = BlockIndex(Manifest(5000 << 20, 1 << 20, hashes)), np.arange(5000) >= 4096
    flatnonzero = np.flatnonzero
    monkeypatch.setattr(np, "flatnonzero", lambda mask: flatnonzero(mask).astype(np.int32))
    assert index.describe(missing) == f"bytes {4096 << 20}-{(5000 << 20) - 1}"


@pytest.mark.parametrize("listing", [None, 0, 255, 256, 65_535, 65_536])
@pytest.mark.parametrize("blocks", [0, 7, 8, 2047, 2048])
def test_encoding_in_parts_gives_what_messagepack_does(blocks, listing):
    fields = [16 * blocks, 16, b"h" * 32 * blocks, *([] if listing is None else [b"l" * listing])]
    manifest, encoded = Manifest(*fields), framed(msgspec.msgpack.encode([len(fields) - 2, fields]))
    assert manifest.to_bytes() == encoded and manifest.id == blake3(encoded).hexdigest()
