"""Completing a real block device, without a network."""

import os
import random
from functools import partial
from pathlib import Path

import pytest
import trees
from loops import run
from scenes import KIB, MIB

from swapmeet.peer.storage.device_disk import DeviceDisk
from swapmeet.protocol import InputError, Manifest, SwapmeetError
from swapmeet.protocol.content.manifest import hash_path

BLOCK = 4 * KIB
update = partial(trees.update, block_size=BLOCK, kind=DeviceDisk)


def blocks(letters):
    """A block of random bytes for each letter, and of zeros for a dot."""
    return b"".join(
        bytes(BLOCK) if letter == "." else random.Random(letter).randbytes(BLOCK)
        for letter in letters
    )


@pytest.fixture
def image(tmp_path):
    return lambda content: trees.plant(tmp_path / "image", content)


@pytest.mark.parametrize(
    ("old", "new", "fetched", "written"),
    [
        ("abc..d", "abc..d", [], 0),
        ("abXY.d", "abc..d", [2], 2),
        ("a.....", "abbb.b", [1], 4),
        ("aXXb..", "abbb.b", [], 3),
        ("a..bcd", "abcd..", [], 5),
        ("abcdXX", "aYbcd.", [1], 5),
        ("Xbc...", "abc...", [0], 2),  # The head is blanked first.
        ("Xbc...", ".bc...", [], 2),
    ],
)
def test_only_what_is_wrong_is_fetched_and_written(old, new, fetched, written, loop, image):
    device = loop(blocks(old + "Z"))
    before = device.written_bytes
    assert update(device.path, image(blocks(new))) == fetched
    assert device.medium.read_bytes() == blocks(new + "Z")
    assert device.written_bytes - before == written * BLOCK


@pytest.mark.parametrize("seed", range(40))
def test_any_content_ends_exact_and_what_follows_it_stays(seed, loop, image):
    rng = random.Random(seed)
    old = blocks(rng.choices("abcde...", k=12))
    new = blocks(rng.choices("abcdf...", k=12))[rng.choice([0, 0, 100]) :]
    new = new[: rng.choice([len(new), rng.randrange(len(new)), 0, 1])]
    device, block_size = loop(old), rng.choice([64, 1000, BLOCK, 16 * KIB])
    update(device.path, image(new), block_size=block_size)
    assert device.medium.read_bytes() == new + old[len(new) :]


def test_half_an_image_has_no_head_and_the_rest_is_not_fetched_again(loop, image):
    device, original = loop(blocks("WXYZ")), image(blocks("ab.c"))
    with pytest.raises(ZeroDivisionError):
        update(device.path, original, between=lambda: 1 / 0)
    run("blockdev", "--flushbufs", device.path)
    assert device.medium.read_bytes() == blocks(".bYc")
    assert update(device.path, original) == [0]
    assert device.medium.read_bytes() == blocks("ab.c")


def test_a_card_that_loses_a_write_is_found_out_and_gets_no_head(loop, image):
    device, original = loop(blocks("WXYZ")), image(blocks("abcd"))

    def lose_a_write():
        with device.path.open("rb") as cached, device.medium.open("r+b") as medium:
            os.fsync(cached.fileno())
            os.pwrite(medium.fileno(), blocks("Y"), 2 * BLOCK)
            assert cached.read()[BLOCK:] == blocks("bcd")

    with pytest.raises(AssertionError, match="did not finish"):
        update(device.path, original, between=lose_a_write, scans=2)
    assert device.medium.read_bytes() == blocks(".bYd")


def test_a_card_that_fails_its_writes_is_an_error_until_it_is_mended(
    loop, image, mounts, tmp_path, caplog
):
    (folder := tmp_path / "small").mkdir()
    mounts.run(f"mount -t tmpfs -o size=16k tmpfs {folder}", f"truncate -s 1M {folder}/medium")
    device = loop.on(mounts.view(folder / "medium"))
    original = image(blocks("abcdefgh"))
    with pytest.raises(SwapmeetError, match=f"cannot write {device.path}"):
        update(device.path, original)
    assert "only partly written" in caplog.text
    with pytest.raises(ZeroDivisionError):  # Its writes fail when there is nobody left to tell.
        update(device.path, original, between=lambda: 1 / 0)
    mounts.run(f"mount -o remount,size=1m {folder}")
    update(device.path, original)
    assert device.medium.read_bytes().startswith(blocks("abcdefgh"))


def test_a_write_by_another_program_after_the_end_is_noticed(loop, image, monkeypatch):
    device, finish = loop(blocks("WXYZ")), DeviceDisk.finish

    def finish_and_spoil(disk):
        assert finish(disk)
        with device.path.open("r+b") as other:
            return other.write(b"spoiled")

    monkeypatch.setattr(DeviceDisk, "finish", finish_and_spoil)
    with pytest.raises(SwapmeetError, match="has been changed since"):
        update(device.path, image(blocks("abcd")))


def test_a_device_seeds_another_a_file_and_a_folder_at_any_offset(loop, image, tmp_path):
    seed, content = loop(bytes(512) + blocks("abcdefgh")), blocks("abcdXefgh")
    slot, original = loop(blocks("." * 9)), image(content)
    assert update(slot.path, original, reuse=[seed.path]) == [4]
    assert trees.update(tmp_path / "file", original, BLOCK, reuse=[seed.path]) == [4]
    folder = trees.plant(tmp_path / "sent", {"inner": content})
    assert trees.update(tmp_path / "got", folder, BLOCK, reuse=[seed.path]) == [4]
    assert slot.medium.read_bytes() == content == (tmp_path / "got/inner").read_bytes()


def test_a_device_that_is_in_use_is_refused_before_any_write(loop, image, tmp_path):
    disk, original = loop(bytes(4 * MIB), "--partscan"), image(blocks("abcd"))
    partition = disk.add_partition(MIB, 2 * MIB)

    def refusal(path):
        with pytest.raises(InputError) as refused:
            update(path, original)
        return str(refused.value).removeprefix(f"cannot write {path}: ")

    with DeviceDisk(partition, ""):
        assert "held by another swapmeet" in refusal(partition) and refusal(disk.path)
    run("mkswap", "--quiet", partition)
    run("swapon", partition)
    try:
        assert refusal(disk.path) == f"its partition {disk.path.name}p1 is swap space"
    finally:
        run("swapoff", partition)
    assert disk.medium.read_bytes()[:MIB] == bytes(MIB)
    assert blocks("b") not in disk.medium.read_bytes()


@pytest.mark.parametrize(
    ("options", "content", "text"),
    [
        (["--read-only"], blocks("ab"), "it is read-only"),
        ([], blocks("ab") + b"c", "too small: it has 8,192 bytes, and the content has 8,193"),
        ([], {"inner": b"c"}, "the content is a folder"),
    ],
    ids=["read-only", "small", "folder"],
)
def test_a_device_that_cannot_take_it_is_left_alone(options, content, text, loop, image):
    device = loop(blocks("YZ"), *options)
    with pytest.raises(InputError, match=text):
        update(device.path, image(content))
    assert device.medium.read_bytes() == blocks("YZ")


def test_a_partition_that_is_a_seed_or_is_being_sent_is_not_overwritten(loop, image):
    disk, original = loop(bytes(4 * MIB), "--partscan"), image(blocks("abcd"))
    partition = disk.add_partition(MIB, 2 * MIB)
    with pytest.raises(InputError, match="is a partition of"):
        update(disk.path, original, reuse=[partition])
    being_sent = hash_path(partition)
    with pytest.raises(InputError, match="held by another swapmeet"):
        update(disk.path, original)
    assert being_sent and disk.medium.read_bytes() == bytes(4 * MIB)


def test_a_disk_is_hashed_with_what_was_written_through_its_partition(loop, image):
    disk = loop(bytes(4 * MIB), "--partscan")
    partition = disk.add_partition(MIB, 2 * MIB)
    with disk.path.open("rb") as cached:
        cached.read()
        update(partition, image(blocks("abcd")))
        assert Manifest.of_file(disk.path) == Manifest.of_file(disk.medium)


def test_the_system_forgets_the_partitions_that_were_overwritten(loop, image):
    disk = loop(bytes(4 * MIB), "--partscan")
    disk.add_partition(MIB, 2 * MIB)
    assert (entry := Path(f"/sys/class/block/{disk.path.name}p1")).exists()
    update(disk.path, image(blocks("abcd")))
    assert not entry.exists()
