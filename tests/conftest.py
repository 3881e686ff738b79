import os
import shutil
import signal
import subprocess
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings

pytest.register_assert_rewrite("fleet_simulator", "fleets", "processes", "scenes", "trees")

from fleets import RealFleet  # noqa: E402
from hosts import Host, Lan  # noqa: E402
from loops import Loops  # noqa: E402
from processes import Launcher, Mosquitto  # noqa: E402
from scenes import Scene  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Otherwise each of a thousand processes would compile swapmeet again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ["NUMBA_OPT"] = "0"  # galois compiles each field, which takes longer than the tests do.
# Under nohup, the commands would inherit an ignored SIGHUP. They do not inherit a handler.
if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda *_: None)


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail a test that would be skipped")
    parser.addoption("--record", action="store_true", help="write the simulator's transcripts anew")
    parser.addoption("--seeds", type=int, default=120, help="how many faulty runs to simulate")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    is_forbidden = item.config.getoption("--no-skips") and "release" not in item.fixturenames
    if report.skipped and is_forbidden:  # A clone without history can do nothing about it.
        report.outcome = "failed"
        report.longrepr = f"--no-skips: {report.longrepr[-1]}"
    return report


@pytest.fixture(scope="session")
def need():
    """`need(command, package)` gives the command's path, or skips the test."""

    def find(command, package):
        path = shutil.which(command) or shutil.which(command, path="/usr/sbin:/sbin")
        return path or pytest.skip(f"needs {command}, from the Debian package {package}")

    return find


@pytest.fixture
def swapmeet(tmp_path_factory):
    """`swapmeet(*arguments)` starts the real command."""
    launcher = Launcher(tmp_path_factory.mktemp("logs"))
    yield launcher
    launcher.close()


@pytest.fixture
def mosquitto(need, swapmeet, tmp_path_factory):
    """`mosquitto(*settings)` starts a broker."""
    program, folder = need("mosquitto", "mosquitto"), tmp_path_factory.mktemp("broker")
    return lambda *settings, **how: Mosquitto(program, swapmeet, folder, settings, **how)


@pytest.fixture
def stage(swapmeet, tmp_path):
    """`stage(peers, ...)` sets a `Scene`."""
    return lambda *arguments, **options: Scene(swapmeet, tmp_path, *arguments, **options)


@pytest.fixture
def start_fleet(need, swapmeet, tmp_path):
    """`start_fleet(*hub_options)` starts a hub, and gives a `RealFleet`."""
    need("ssh-keygen", "openssh-client")
    return lambda *options, **how: RealFleet(swapmeet, tmp_path, *options, **how)


@pytest.fixture
def lan(need, swapmeet):
    """`lan(count)` makes hosts on a switch."""
    need("nsenter", "util-linux")
    need("ip", "iproute2")
    return lambda count: Lan(swapmeet, count)


@pytest.fixture
def mounts(need, swapmeet):
    """A host with mounts of its own."""
    need("nsenter", "util-linux")
    return Host(swapmeet, kinds=["--mount"])


@pytest.fixture
def loop(need, tmp_path_factory):
    """`loop(content, *options)` makes a block device that holds it."""
    need("losetup", "mount")
    yield (loops := Loops(tmp_path_factory.mktemp("media")))
    loops.close()


@pytest.fixture(scope="session")
def release(need, tmp_path_factory):
    """`release(commit)` tells how to launch that version, from this repository's history."""
    git = [need("git", "git"), "-C", Path(__file__).parents[1]]

    @cache
    def unpack(commit):
        command = [*git, "archive", "--prefix=swapmeet/", commit, "--", ".", ":!tests", ":!docs"]
        if (archive := subprocess.run(command, capture_output=True)).returncode:
            pytest.skip(f"needs the commit {commit}, which this copy's history lacks")
        folder = tmp_path_factory.mktemp(commit)
        subprocess.run(["tar", "-xC", folder], input=archive.stdout, check=True)
        return {"env": {"PYTHONPATH": str(folder), "SWAPMEET_KERNEL": "numpy"}}

    return unpack


@pytest.fixture(scope="session")
def released(release):
    """The first release, which knows no folders, codes, merges or multicast."""
    return release("4dd7656")
