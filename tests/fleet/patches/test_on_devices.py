"""A real hub patches real devices, and any of them that cannot use a patch gets blocks."""

import os
import signal

import pytest
from fleets import plant_app
from scenes import KIB, MIB, overwrite, random_bytes
from trees import details, read

pytestmark = pytest.mark.slow
DATA = random_bytes(2 * MIB)


def publish(fleet, number):
    """Every block differs from release to release, but only by a few bytes."""
    data = bytearray(DATA)
    data[::KIB] = bytes([number]) * (len(DATA) // KIB)
    (plant_app(build := fleet.folder / "build", "") / "data").write_bytes(data)
    fleet.publish(f"v{number}", "--wait").exits(0)
    return read(build), details(build)


def copy_on(fleet, name):
    return read(path := (fleet.folder / name / "current").resolve()), details(path)


def test_each_device_gets_the_patch_from_its_own_release(start_fleet):
    fleet = start_fleet()
    fleet.join("on", "off")
    publish(fleet, 1)
    fleet.devices["off"].kill()
    for number in range(2, 6):
        wanted = publish(fleet, number)
    fleet.follow("off").says("release 5 is running")
    assert copy_on(fleet, "on") == copy_on(fleet, "off") == wanted
    fleet.hub.says("the patch from release 1 to 5")
    cost = fleet.status()["releases"][0]
    assert (cost["devices"], cost["patched"]) == (2, 2)
    assert cost["delivered_bytes"] < 0.02 * cost["copies_bytes"]


def test_a_device_with_a_changed_base_falls_back_alone(start_fleet, tmp_path):
    fleet, names = start_fleet(), ["sound", "edited", "cut", "emptied", "piped"]
    fleet.join(*names)
    publish(fleet, 1)
    overwrite(tmp_path / "edited/current/data", MIB + 1, b"rot")
    os.truncate(tmp_path / "cut/current/data", MIB)
    for name in names[3:]:
        (tmp_path / name / "current/data").unlink()
    os.mkfifo(tmp_path / "piped/current/data")
    wanted = publish(fleet, 2)
    assert [copy_on(fleet, name) for name in names] == [wanted] * 5
    assert ["by blocks" in fleet.devices[name].stderr for name in names] == [False] + [True] * 4
    cost = fleet.status()["releases"][0]
    assert (cost["devices"], cost["patched"]) == (5, 1)
    publish(fleet, 3)
    assert fleet.status()["releases"][0]["patched"] == 5


def test_a_device_without_zstd_gets_blocks(start_fleet, tmp_path):
    (blocker := tmp_path / "blocker").mkdir()
    blocked = "'backports.zstd', 'compression.zstd', 'cramjam'"
    script = f"import sys; sys.modules.update(dict.fromkeys([{blocked}]))"
    (blocker / "sitecustomize.py").write_text(script)
    fleet = start_fleet()
    fleet.join("usual")
    fleet.follow("plain", prefix=["env", f"PYTHONPATH={blocker}"])
    fleet.hub.says("plain has joined")
    publish(fleet, 1)
    wanted = publish(fleet, 2)
    assert copy_on(fleet, "plain") == copy_on(fleet, "usual") == wanted
    assert [("patch" in device.stderr) for device in fleet.devices.values()] == [True, False]


def test_content_that_is_all_new_gets_no_patch(start_fleet, tmp_path):
    fleet = start_fleet()
    fleet.follow("pi", check=None)
    fleet.hub.says("pi has joined")
    for seed in range(2):
        (tmp_path / "image").write_bytes(content := random_bytes(MIB, seed))
        fleet.run("publish", tmp_path / "image", "--wait").exits(0)
    assert (tmp_path / "pi/current").read_bytes() == content
    assert "patch" not in fleet.devices["pi"].stderr
    assert not list(tmp_path.glob("hub/releases/*.patches/*"))


@pytest.mark.parametrize("damaged", ["1/build/data", "2.patches/*"])
def test_damage_on_the_hub_reaches_no_device(damaged, start_fleet, tmp_path):
    fleet = start_fleet()
    fleet.join("on", "off")
    publish(fleet, 1)
    fleet.devices["off"].kill()
    if damaged.startswith("1"):
        overwrite(tmp_path / "hub/releases" / damaged, 5, b"rot")
    wanted = publish(fleet, 2)
    fleet.devices["on"].kill()
    overwrite(next(tmp_path.glob(f"hub/releases/{damaged}"), tmp_path / "build/data"), 5, b"rot")
    fleet.follow("off").says("release 2 is running")
    assert copy_on(fleet, "off") == copy_on(fleet, "on") == wanted
    assert "by blocks" not in fleet.devices["off"].stderr


def test_a_device_that_is_killed_while_patching_does_not_fetch_again(start_fleet, tmp_path):
    fleet = start_fleet()
    fleet.join("pi")
    data = plant_app(tmp_path / "build", "") / "data"
    data.write_bytes(content := 32 * DATA)
    fleet.publish("v1", "--wait").exits(0)
    data.write_bytes(b"x" + content)
    publisher = fleet.publish("v2", "--wait")
    fleet.devices["pi"].says("applying the patch").signal(signal.SIGKILL)
    fleet.devices["pi"].exits(-signal.SIGKILL)
    device = fleet.follow("pi").says("release 2 is running")
    publisher.exits(0)
    assert (tmp_path / "pi/current/data").read_bytes() == b"x" + content
    assert "fetching" not in device.stderr
