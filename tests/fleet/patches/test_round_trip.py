"""A patch makes the new version exactly, and is about as large as what has changed."""

import random

import pytest
from patching import made_by, patch_between
from scenes import KIB, MIB, random_bytes
from trees import Link, plant

from swapmeet.protocol import Manifest
from swapmeet.protocol.content import compression
from swapmeet.protocol.content.manifest import metadata_of

OLD = random_bytes(5 * MIB)


def patch_size(folder, old, new):
    old, new = plant(folder / "old", old), plant(folder / "new", new)
    patch, wanted = patch_between(old, new), Manifest.of_file(new)
    made = made_by(patch, old, wanted.size)
    assert (made.id, metadata_of(made).to_bytes()) == (wanted.id, metadata_of(wanted).to_bytes())
    return len(patch)


def edited_all_over(content, spacing):
    edited = bytearray(content)
    edited[::spacing] = bytes(len(edited[::spacing]))
    return bytes(edited)


CASES = {
    "nothing has changed": (lambda: (OLD, OLD), 300),
    "a byte is put in front": (lambda: (OLD, b"x" + OLD), 400),
    "its halves change places": (lambda: (OLD, OLD[2 * MIB + 5 :] + OLD[: 2 * MIB + 5]), 400),
    "every page is edited": (lambda: (OLD, edited_all_over(OLD[77:], 1000)), 30 * KIB),
    "it grows by zeros": (lambda: (OLD, OLD + bytes(3 * MIB)), 300),
    "it is all new": (lambda: (OLD[:MIB], OLD[MIB:]), 4 * MIB + KIB),
    "the base is empty": (lambda: (b"", OLD[:KIB]), KIB + 300),
    "it is empty": (lambda: (OLD, b""), 300),
    "a file is renamed and edited": (
        lambda: (
            {"lib-1.so": OLD[:MIB], "same": OLD[MIB:]},
            {"same": OLD[MIB:], "z": {"lib-2.so": edited_all_over(OLD[:MIB], 1000)}},
        ),
        8 * KIB,
    ),
    "a file becomes a folder": (lambda: (OLD, {"a": OLD, "b": Link("a"), "c": {}}), 500),
}


@pytest.mark.parametrize("case", CASES)
def test_a_patch_holds_little_more_than_the_change(case, tmp_path):
    versions, most_bytes = CASES[case]
    assert patch_size(tmp_path, *versions()) <= most_bytes


@pytest.mark.parametrize("seed", range(25))
def test_any_edits_come_out_exactly(seed, tmp_path):
    rng = random.Random(seed)

    def stretch():
        size = rng.choice([1, 23, 4095, 4096, 4097, rng.randrange(200 * KIB)])
        return rng.choice([OLD[rng.randrange(300 * KIB) :][:size], bytes(size), b"ab" * size])

    def version():
        files = {str(rng.randrange(9)): stretch() + stretch() for _ in range(rng.randrange(6))}
        return files if seed % 2 else b"".join(files.values())

    assert patch_size(tmp_path, version(), version())


@pytest.mark.parametrize("maker", [compression.find_zstd, compression.CramjamZstd])
def test_the_zstd_of_arm_reads_any_patch_and_makes_its_own(maker, tmp_path, monkeypatch):
    old = plant(tmp_path / "old", OLD[:MIB])
    new = plant(tmp_path / "new", edited_all_over(OLD[: MIB // 2], 1000) + OLD[MIB // 2 : MIB])
    monkeypatch.setattr(compression, "zstd", maker())
    patch = patch_between(old, new)
    monkeypatch.setattr(compression, "zstd", compression.CramjamZstd())
    assert made_by(patch, old, MIB).id == Manifest.of_file(new).id
    assert len(patch) < 0.6 * MIB
