"""Both zstd libraries read what either wrote, and refuse what is not of the expected size."""

import platform
import sys

import numpy as np
import pytest

from swapmeet.protocol.content import compression
from swapmeet.protocol.content.compression import CramjamZstd, compress, expand, find_zstd
from swapmeet.protocol.errors import MessageError

TEXT = b"to be or not to be " * 4000


@pytest.fixture(params=[find_zstd, CramjamZstd], ids=["installed", "cramjam"])
def library(request, monkeypatch):
    monkeypatch.setattr(compression, "zstd", request.param())


@pytest.mark.parametrize("other", [find_zstd, CramjamZstd], ids=["installed", "cramjam"])
def test_each_reads_what_the_other_wrote(library, other):
    assert expand(memoryview(other().compress(TEXT, 3)), len(TEXT)) == TEXT
    shrunk = compress(memoryview(np.frombuffer(b"ab" + TEXT, np.uint8))[2:])
    assert other().expand([shrunk], len(TEXT), 0) == TEXT
    assert other().expand([shrunk[:9], shrunk[9:]], len(TEXT), 5) == TEXT[5:]


def test_no_other_size_is_accepted(library):
    whole = compress(TEXT)
    wrong = [compress(content) for content in (bytes(1 << 24), TEXT[1:], TEXT + b"!")]
    for content in (*wrong, whole[:-1], whole * 2, whole + b"!", b"junk", b""):
        with pytest.raises(MessageError):
            expand(content, len(TEXT))


@pytest.mark.parametrize("machine", ["aarch64", "armv7l", "armv8l"])
def test_arm_turns_to_cramjam_and_can_do_without(monkeypatch, machine):
    monkeypatch.setattr(platform, "machine", lambda: machine)
    for name in ("backports.zstd", "compression.zstd"):
        monkeypatch.setitem(sys.modules, name, None)
    assert isinstance(find_zstd(), CramjamZstd)
    monkeypatch.setitem(sys.modules, "cramjam", None)
    assert find_zstd() is None
