"""A device on a disk that fills up, or loses its power."""

import signal

import pytest
from disks import Ext4
from fleets import plant_app
from processes import wait_until
from scenes import MIB, random_bytes

pytestmark = pytest.mark.slow


def test_a_full_disk_is_reported_and_older_releases_make_room(start_fleet, mounts, tmp_path):
    fleet, data = start_fleet(), plant_app(tmp_path / "build", "v0") / "data"
    (tmp_path / "pi").mkdir()
    mounts.run(f"mount -t tmpfs -o size=5m tmpfs {tmp_path}/pi")
    device = fleet.follow("pi", "--keep", 5, prefix=mounts.prefix)
    fleet.hub.says("pi has joined")
    for number in range(3):
        data.write_bytes(random_bytes(6 * MIB)[2 * MIB * number :][: 2 * MIB])
        fleet.publish(f"v{number + 1}", "--wait").exits(0)
    data.write_bytes(random_bytes(10 * MIB)[6 * MIB :])
    publisher = fleet.publish("v4", "--wait").says("not enough disk space")
    assert device.is_running and mounts.run(f"{tmp_path}/pi/current/app") == "v3\n"
    mounts.run(f"mount -o remount,size=10m {tmp_path}/pi")
    publisher.exits(0)


def test_a_release_that_fills_the_disk_causes_no_loop_of_reboots(start_fleet, mounts, tmp_path):
    fleet, log = start_fleet(), tmp_path / "log"
    (tmp_path / "pi").mkdir()
    mounts.run(f"mount -t tmpfs -o size=1m tmpfs {tmp_path}/pi")
    commands = "--activate", f"echo $RELEASE_LABEL >>{log}; kill -9 $PPID"
    check = 'test $RELEASE_LABEL = v1 || cat /dev/zero >"$RELEASE_PATH/junk"'

    def boot():
        return fleet.follow("pi", *commands, check=check, prefix=mounts.prefix)

    fleet.publish("v1").exits(0)
    boot().exits(-signal.SIGKILL)
    device = boot().says("release 1 is running")
    fleet.publish("v2").exits(0)
    device.exits(-signal.SIGKILL)
    boot().exits(-signal.SIGKILL)
    boot()
    wait_until(lambda: not mounts.view(tmp_path / "pi/releases/2").exists(), "the pruning")
    assert log.read_text().split() == ["v1", "v2", "v1"]


@pytest.mark.parametrize("moment", ["fetching release 2", "switching to release 2", "is checking"])
def test_after_a_power_cut_the_link_is_whole_and_the_check_runs_again(
    moment, start_fleet, mounts, tmp_path
):
    fleet, log, gate = start_fleet(), tmp_path / "log", tmp_path / "gate"
    disk = Ext4(mounts, tmp_path / "image", tmp_path / "pi")
    disk.format(32)
    (plant_app(tmp_path / "build", "v0") / "data").write_bytes(content := random_bytes(MIB))
    check = (
        f"echo $RELEASE_LABEL is checking >>{log}; test $RELEASE_LABEL = v1 -o -e {gate} || exit 75"
    )
    device = fleet.follow("pi", check=check, prefix=mounts.prefix)
    fleet.hub.says("pi has joined")
    fleet.publish("v1", "--wait").exits(0)
    log.write_text("")
    publisher = fleet.publish("v2", "--wait")
    wait_until(lambda: moment in device.stderr + log.read_text(), moment)
    device.signal(signal.SIGSTOP)
    disk.cut_power(killing=device)
    assert mounts.run(f"{tmp_path}/pi/current/app") in ("v1\n", "v2\n")
    assert mounts.view(tmp_path / "pi/current/data").read_bytes() == content
    log.write_text("")
    gate.touch()
    fleet.follow("pi", check=check, prefix=mounts.prefix)
    publisher.exits(0)
    assert (log.read_text(), mounts.run(f"{tmp_path}/pi/current/app")) == (
        "v2 is checking\n",
        "v2\n",
    )


def on_a_small_disk(fleet, mounts, folder):
    """It has room for two images. Returns the device, and a way to publish an image."""
    (folder / "pi").mkdir()
    mounts.run(f"mount -t tmpfs -o size=5m tmpfs {folder}/pi")
    device = fleet.follow("pi", check=None, prefix=mounts.prefix)
    fleet.hub.says("pi has joined")

    def publish(content, *options):
        (folder / "image").write_bytes(content)
        return fleet.run("publish", folder / "image", *options)

    return device, publish


def test_room_for_two_releases_is_enough_when_a_rollout_does_not_end(start_fleet, mounts, tmp_path):
    fleet, first = start_fleet(), random_bytes(2 * MIB)
    device, publish = on_a_small_disk(fleet, mounts, tmp_path)
    publish(first, "--wait").exits(0)
    for number in (2, 3):
        publish(bytes([number]) + first, "--soak", "10m").exits(0)
        device.says(f"release {number} is running")
    fleet.run("halt").exits(0)
    fleet.run("rollback", "--wait").exits(0)
    assert mounts.view(tmp_path / "pi/releases/4/image").read_bytes() == bytes([2]) + first


def test_a_patch_gives_way_to_the_release_that_it_makes(start_fleet, mounts, tmp_path):
    fleet, first = start_fleet(), random_bytes(2 * MIB)
    device, publish = on_a_small_disk(fleet, mounts, tmp_path)
    publish(first, "--wait").exits(0)
    publish(second := random_bytes(3 * MIB // 2, 1) + b"x" + first[: MIB // 2], "--wait").exits(0)
    assert mounts.view(tmp_path / "pi/releases/2/image").read_bytes() == second
    assert "not enough disk space" in device.stderr and "--in-place" not in device.stderr


def test_a_release_that_cannot_be_removed_does_not_keep_the_others(start_fleet, mounts, tmp_path):
    fleet = start_fleet()
    device = fleet.follow("pi", prefix=mounts.prefix)
    fleet.hub.says("pi has joined")
    fleet.publish("v1", "--wait").exits(0)
    mounts.run(
        f"mkdir {tmp_path}/pi/current/logs", f"mount -t tmpfs tmpfs {tmp_path}/pi/current/logs"
    )
    for number in range(2, 6):
        fleet.publish(f"v{number}", "--wait").exits(0)
    wait_until(lambda: {p.name for p in tmp_path.glob("pi/releases/?")} == {*"145"}, "the pruning")
    assert "logs is a mount" in device.stderr
    assert not list(tmp_path.glob("pi/releases/[1-4].patches"))
