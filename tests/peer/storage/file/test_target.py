import errno
import os
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

from swapmeet.peer.storage.blocks.block_file import BlockFile
from swapmeet.peer.storage.file.target import FileTarget
from swapmeet.peer.storage.target import Settings
from swapmeet.protocol import Manifest
from swapmeet.protocol.content.index import BlockIndex

SIZE = 16
A, B, C, JUNK, ZERO = (letter * SIZE for letter in (b"a", b"b", b"c", b"?", b"\0"))
FILES = st.tuples(
    st.lists(st.sampled_from([A, B, C, ZERO]), max_size=6).map(b"".join),
    st.sampled_from([b"", b"a", b"\0"]),
).map(b"".join)


def open_target(folder, content, *, in_place=False):
    (folder / "content").write_bytes(content)
    index = BlockIndex(Manifest.of_file(folder / "content", SIZE))
    return closing(FileTarget(folder / "file", index, Settings(in_place=in_place), lambda _: None))


def supply(target, content, known):
    for block in (~known).nonzero()[0].tolist():
        target.write({block: memoryview(content[block * SIZE :][:SIZE])})


@given(content=FILES, before=FILES, part=st.none() | FILES, in_place=st.booleans())
def test_any_start_ends_as_the_content(content, before, part, in_place, tmp_path_factory):
    folder = tmp_path_factory.mktemp("copy")
    (path := folder / "file").write_bytes(before)
    if part is not None:
        (folder / "file.swapmeet-part").write_bytes(part)
    with open_target(folder, content, in_place=in_place) as target:
        supply(target, content, target.scan())
        assert in_place or path.read_bytes() == before
        assert target.finish()
        target.confirm()
    assert path.read_bytes() == content
    assert not (folder / "file.swapmeet-part").exists()


@pytest.mark.parametrize("has_copy_file_range", [True, False])
def test_blocks_that_have_moved_are_found(tmp_path, monkeypatch, has_copy_file_range):
    if not has_copy_file_range:
        monkeypatch.delattr(os, "copy_file_range", raising=False)
        monkeypatch.delattr(os, "preadv", raising=False)
        monkeypatch.delattr(os, "pwrite", raising=False)
    (tmp_path / "file").write_bytes(JUNK + C + A + B + b"end")
    with open_target(tmp_path, content := A + B + C + A + b"end") as target:
        assert target.scan().all()
        assert target.finish()
    assert (tmp_path / "file").read_bytes() == content


def test_in_place_writes_only_what_is_missing(tmp_path, monkeypatch):
    written, write = [], BlockFile.write
    monkeypatch.setattr(BlockFile, "write", lambda f, at, c: (written.append(at), write(f, at, c)))
    monkeypatch.delattr(os, "copy_file_range", raising=False)
    (tmp_path / "file").write_bytes(A + JUNK + ZERO + C)
    with open_target(tmp_path, content := A + B + ZERO + C + b"end", in_place=True) as target:
        supply(target, content, target.scan())
        assert target.finish()
    assert written == [1, 4]


def test_a_file_that_goes_bad_before_the_end_is_not_put_in_place(tmp_path):
    (tmp_path / "file").write_bytes(A)
    with open_target(tmp_path, A + B) as target:
        supply(target, A + B, target.scan())
        (tmp_path / "file.swapmeet-part").write_bytes(JUNK + B)
        assert not target.finish()
        assert (tmp_path / "file").read_bytes() == A
        assert target.scan().all(), "each file has one of the blocks"


@pytest.mark.parametrize("in_place", [False, True])
def test_an_unrelated_file_is_kept_without_overwriting_an_older_one(tmp_path, in_place):
    (tmp_path / "file").write_bytes(JUNK)
    (tmp_path / "file.old").write_bytes(b"older")
    with open_target(tmp_path, A, in_place=in_place) as target:
        supply(target, A, target.scan())
        assert target.finish()
    assert [(tmp_path / n).read_bytes() for n in ("file.old", "file.old.1")] == [b"older", JUNK]


def test_an_unreadable_sector_costs_only_its_block(tmp_path, monkeypatch):
    def read_card(descriptor, buffers, offset, read=os.preadv):
        if offset <= SIZE < offset + len(buffers[0]):
            raise OSError(errno.EIO, "Input/output error")
        return read(descriptor, buffers, offset)

    monkeypatch.setattr(os, "preadv", read_card)
    (tmp_path / "file").write_bytes(A + B + C)
    with open_target(tmp_path, A + B + C) as target:
        assert target.scan().tolist() == [True, False, True]
