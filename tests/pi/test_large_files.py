"""Content past 4 GiB on 32-bit ARM, where neither a length nor NumPy's default integer holds it."""

import json
import subprocess

import pytest
from debian import ARMHF
from fleets import plant_app
from processes import wait_until
from scenes import MIB, overwrite, random_bytes

pytestmark = [pytest.mark.pi, pytest.mark.soak]

GIB = 1 << 30
STARTS = (0, 2 * GIB - MIB, 4 * GIB - MIB, 4 * GIB + 8 * MIB)
ISLAND_BYTES = 2 * MIB
PATIENCE_SECONDS = 900


@pytest.fixture
def armhf(emulated):
    return emulated(ARMHF)


def plant_image(path, shift=0, islands=range(4)):
    """Holes, with data at the start, across 2 GiB and 4 GiB, and at the end."""
    path.parent.mkdir(exist_ok=True)
    path.touch()
    for n in islands:
        overwrite(path, STARTS[n] + shift, random_bytes(ISLAND_BYTES, n))
    return path


def assert_same(first, second):
    assert first.stat().st_size > 4 * GIB
    subprocess.run(["cmp", first, second], check=True)


def finish(*processes):
    for process in processes:
        process.popen.wait(PATIENCE_SECONDS)
        process.exits(0)


@pytest.fixture
def coordinate(swapmeet, tmp_path):
    """Runs a coordinator and these peers, each a path, options and a launch. Gives the report."""

    def run(original, *peers, **launch):
        shared = "--ticket-file", tmp_path / "ticket", "--patience", PATIENCE_SECONDS
        words = (
            original,
            "--peers",
            len(peers),
            "--report",
            (report := tmp_path / "report"),
            *shared,
        )
        coordinator = swapmeet("coordinator", *words, **launch)
        finish(*[swapmeet("peer", *words, *shared, **how) for *words, how in peers], coordinator)
        return json.loads(report.read_text())

    return run


def test_it_coordinates_and_trades_blocks_on_both_sides_of_4_gib(armhf, coordinate, tmp_path):
    original = plant_image(tmp_path / "original")
    ours = plant_image(tmp_path / "ours", islands=[1, 3])
    theirs = plant_image(tmp_path / "theirs", islands=[0, 2])
    coordinate(original, (ours, armhf), (theirs, {}), **armhf)
    assert_same(original, ours)
    assert_same(original, theirs)


@pytest.mark.parametrize("kind", ["file", "seed", "folder"])
def test_it_finds_what_has_moved_past_4_gib(armhf, coordinate, kind, tmp_path):
    new, old = plant_image(tmp_path / "new/image"), plant_image(tmp_path / "old/image", shift=123)
    original, *target = {
        "file": (new, old),
        "seed": (new, tmp_path / "image", "--reuse", old),
        "folder": (new.parent, old.parent),
    }[kind]
    report = coordinate(original, (original, {}), (*target, armhf))
    assert_same(new, tmp_path / "image" if kind == "seed" else old)
    assert report["published_bytes"] < ISLAND_BYTES * len(STARTS) / 2


def test_a_zstd_file_that_it_cannot_map_is_refused_with_advice(armhf, lan, swapmeet, tmp_path):
    overwrite(image := plant_image(tmp_path / "image.zst"), 0, b"\x28\xb5\x2f\xfd")
    (host,) = lan(1).hosts
    said = swapmeet("send", image, "--decompress", prefix=host.prefix, **armhf).exits(2).stderr
    assert "too large for a 32-bit system" in said and "zstd -dc" in said


def test_a_device_patches_a_release_past_4_gib(armhf, start_fleet):
    fleet = start_fleet()
    fleet.follow("pi", **armhf)
    fleet.hub.says("pi has joined")
    image = plant_image(plant_app(fleet.folder / "build", "") / "image")
    for version in ("v1", "v2"):
        overwrite(image, STARTS[-1] + MIB, version.encode())
        finish(fleet.publish(version, "--wait"))
        assert_same(image, fleet.folder / "pi/current/image")
    wait_until(lambda: fleet.status()["releases"][0]["patched"], "it to count as patched")
