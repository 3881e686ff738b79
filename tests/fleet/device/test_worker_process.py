"""A device moves content in a process of its own, which it outlives and which never outlives it."""

import signal
from pathlib import Path

import psutil
import pytest
from fleets import plant_app
from processes import wait_until
from scenes import MIB, random_bytes

pytestmark = pytest.mark.slow


def workers_of(device):
    """While no command of the user's runs, it has no other child."""
    return psutil.Process(device.popen.pid).children()


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def fetching_slowly(fleet, **launch):
    """A late device, which a neighbour serves at its `--rate`. Returns it and its worker."""
    (plant_app(fleet.folder / "build", "") / "data").write_bytes(random_bytes(MIB))
    fleet.follow("slow", "--rate", "200kB/s")
    fleet.hub.says("slow has joined")
    fleet.publish("v1", "--wait").exits(0)
    device = fleet.follow("late", **launch).says("fetching release 1")
    return device, workers_of(device)[0]


def test_an_idle_device_has_neither_a_worker_nor_numpy(start_fleet):
    fleet = start_fleet()
    fleet.join("pi")
    for version in ("v1", "v2"):
        fleet.publish(version, "--wait").exits(0)
        wait_until(lambda: not workers_of(fleet.devices["pi"]), "the worker's end")
        assert fleet.version("pi") == version
    mapped = Path(f"/proc/{fleet.devices['pi'].popen.pid}/maps").read_text()
    assert "msgspec" in mapped and "numpy" not in mapped
    assert "worker" not in fleet.devices["pi"].stderr


def test_a_device_outlives_a_killed_worker_and_says_why(start_fleet):
    device, worker = fetching_slowly(fleet := start_fleet())
    worker.kill()
    device.says("killed by signal 9, perhaps for want of memory").says("release 1 is running")
    assert fleet.version("late") == "v1"


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_worker_ends_with_its_device(number, start_fleet):
    device, worker = fetching_slowly(start_fleet())
    device.signal(number)
    device.exits(0 if number == signal.SIGTERM else -number)
    wait_until(lambda: has_ended(worker), "the worker's end")
    assert "Traceback" not in device.stderr and "worker" not in device.stderr


def test_a_frozen_worker_does_not_outlive_its_device(start_fleet):
    device, worker = fetching_slowly(start_fleet())
    worker.suspend()
    device.kill()
    wait_until(lambda: has_ended(worker), "the worker's end")


def test_a_frozen_worker_is_replaced(start_fleet, tmp_path):
    """Only the time that the device waits is changed."""
    (site := tmp_path / "site").mkdir()
    (site / "sitecustomize.py").write_text(
        "from swapmeet.fleet.device import worker_process; worker_process._SILENCE_SECONDS = 12"
    )
    device, worker = fetching_slowly(start_fleet(), env={"PYTHONPATH": str(site)})
    worker.suspend()
    device.says("the worker process was silent for 12 s").says("release 1 is running")
    assert has_ended(worker)


def test_a_worker_that_cannot_start_is_reported_until_it_can(start_fleet, tmp_path):
    (site := tmp_path / "site").mkdir()
    fleet = start_fleet()
    device = fleet.follow("pi", prefix=["env", f"PYTHONPATH={site}"])
    fleet.hub.says("pi has joined")
    (broken := site / "numpy.py").write_text("raise ImportError('numpy is broken')")
    publisher = fleet.publish("v1", "--wait")
    device.says("if swapmeet has been upgraded or moved, restart")
    broken.unlink()
    publisher.exits(0)
    assert fleet.version("pi") == "v1"
    assert "numpy is broken" in device.stderr and "Traceback" not in device.stderr
