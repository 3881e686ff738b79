"""What `--decompress` makes of whole, joined and damaged files."""

import gzip
import lzma
import os
import stat

import pytest
from scenes import KIB, MIB, random_bytes

from swapmeet.protocol import InputError
from swapmeet.protocol.content import compression
from swapmeet.sharing import decompression
from swapmeet.sharing.preparing import prepared

CONTENT = random_bytes(100 * KIB) + bytes(3 * MIB) + b"the end" + bytes(MIB)
SKIPPABLE_FRAME = b"\x50\x2a\x4d\x18\4\0\0\0size"


@pytest.fixture(params=["xz", "gzip", "zstd", "zstd on ARM"])
def compress(request, monkeypatch):
    if request.param == "zstd on ARM":
        monkeypatch.setattr(decompression, "zstd", compression.CramjamZstd())
    others = {"xz": lambda content: lzma.compress(content, preset=0), "gzip": gzip.compress}
    return others.get(request.param, lambda content: compression.zstd.compress(content, 3))


@pytest.fixture
def unpack(tmp_path, monkeypatch):
    (spool := tmp_path / "spool").mkdir()
    monkeypatch.setenv("TMPDIR", str(spool))

    async def read(packed):
        (tmp_path / "image").write_bytes(packed)
        async with prepared(tmp_path / "image", decompress=True, spooling=None) as path:
            return path.read_bytes()

    yield read
    assert not list(spool.iterdir())


async def test_every_stream_of_a_file_is_read(compress, unpack):
    assert await unpack(compress(b"")) == b""
    assert await unpack(compress(CONTENT) + compress(b"") + compress(b"more")) == CONTENT + b"more"


async def test_padding_and_skippable_frames_are_passed_over(unpack):
    assert await unpack((lzma.compress(b"ab") + bytes(100 * KIB)) * 2) == b"abab"
    assert await unpack(SKIPPABLE_FRAME + compression.zstd.compress(b"ab", 3)) == b"ab"


async def test_a_file_that_is_cut_short_or_damaged_is_refused(compress, unpack):
    whole = compress(CONTENT)
    second_is_damaged = whole + b"?" + whole[1:]
    for packed in (
        whole[:7],
        whole[: len(whole) // 2],
        whole[:-1],
        whole + whole[:9],
        second_is_damaged,
    ):
        with pytest.raises(InputError, match=r"image is cut short|cannot decompress .*image"):
            await unpack(packed)


@pytest.mark.parametrize("packed", [b"", b"plain", b"PK\3\4"])
async def test_other_files_are_refused(packed, unpack):
    with pytest.raises(InputError, match="is not compressed by xz, gzip or zstd"):
        await unpack(packed)


async def test_the_result_has_holes_and_the_files_privacy_and_time(tmp_path):
    (packed := tmp_path / "pi.img.GZ").write_bytes(gzip.compress(CONTENT))
    packed.chmod(0o600)
    os.utime(packed, (1e9, 1e9))
    async with prepared(packed, decompress=True, spooling=None) as path:
        status = path.stat()
    assert (path.name, stat.S_IMODE(status.st_mode), status.st_mtime) == ("pi.img", 0o600, 1e9)
    assert status.st_blocks * 512 < MIB and not path.exists()


@pytest.mark.parametrize(
    ("name", "plain"), [("a.tgz", "a.tar"), ("a.img", "a.img"), (".xz", ".xz"), ("...xz", "...xz")]
)
def test_a_name_loses_only_its_suffix(name, plain):
    assert decompression.plain_name(name) == plain
