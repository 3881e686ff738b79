"""The manual's commands, typed on a new system that then boots as a fleet's device."""

import re
import shutil

import pytest
from debian import ARM64, NATIVE, ROOT, copy_clone, run
from hosts import SUBNET, Host
from machines import LIFE_SECONDS, Machine
from processes import wait_until

pytestmark = pytest.mark.pi

PAGE = (ROOT / "docs/devices.md").read_text(encoding="utf-8")
COMMANDS = re.search(r"(?s)## Set up a Raspberry Pi.*?```sh\n(.*?)```", PAGE)[1].splitlines()
WITH_A_WHEEL = re.search(r"```sh\n(.*--wheel.*)\n```", PAGE)[1]
OF_PI_OS = ["python3", "sudo", "systemd-sysv"]
IN_ITS_ARCHIVE = ["gcc", "libc6-dev", "python3-dev", "python3-venv"]
EDITOR = "sed -i -e s/^#SWAPMEET_CHECK/SWAPMEET_CHECK/ -e s/^#SWAPMEET_NAME/SWAPMEET_NAME/"


@pytest.fixture
def machine(need, request, swapmeet, tmp_path):
    """Booted, with a user `pi` who may use sudo, and no compiler."""
    need("mmdebstrap", "mmdebstrap")
    need("apt-ftparchive", "apt-utils")
    machine = Machine(swapmeet, tmp_path / "root", request.param)
    try:
        machine.install(OF_PI_OS, IN_ITS_ARCHIVE)
        machine.boot()
        machine.run("useradd -m pi; echo 'pi ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/pi")
        yield machine
    finally:
        machine.cut_power()
        run("rm", "-rf", "--one-file-system", machine.root)


@pytest.mark.parametrize(
    ("machine", "source"),
    [(NATIVE, "clone"), pytest.param(ARM64, "wheel", marks=pytest.mark.soak)],
    indirect=["machine"],
    ids=["from a clone", "arm64 from a wheel"],
)
def test_four_commands_make_a_device_that_follows_from_boot(
    machine, source, request, start_fleet, swapmeet
):
    assert len(COMMANDS) <= 3  # The fourth copies the files.
    laptop, home, commands = (
        Host(swapmeet, seconds=LIFE_SECONDS),
        machine.root / "home/pi",
        COMMANDS,
    )
    laptop.connect("eth0", f"{SUBNET}.1/24", machine.network, f"{SUBNET}.2/24")
    fleet = start_fleet("--listen", ":1883", prefix=laptop.prefix)
    copy_clone(home / "swapmeet")
    shutil.copy(fleet.invite, home)
    if source == "wheel":
        shutil.copytree(request.getfixturevalue("wheels")["aarch64"].parent, home / "swapmeet/dist")
        commands = [WITH_A_WHEEL, *COMMANDS[1:]]
    machine.run("chown -R pi: /home/pi")

    for command in commands:
        machine.run(command, "pi", SUDO_EDITOR=EDITOR)
    fleet.hub.says("kitchen has joined")
    fleet.publish("v1", "--wait").exits(0)
    assert machine.run("/opt/app/current/app") == "v1\n"
    version = machine.run("swapmeet --version", "pi")
    assert "neon" in version if source == "wheel" else "numpy" not in version
    assert (machine.root / "usr/bin/gcc").is_symlink() == (source == "clone")
    assert machine.run("find /home/pi ! -user pi; stat -c %a /etc/swapmeet/invite") == "600\n"

    machine.cut_power()
    fleet.publish("v2").exits(0)
    machine.boot()
    wait_until(lambda: machine.run("/opt/app/current/app") == "v2\n", "the next release")

    if source == "clone":
        upgrade(machine, commands[0])


def upgrade(machine, command):
    """The first command again, with a clone that has changed though its version has not."""
    process = "systemctl show --value --property MainPID swapmeet"
    before, settings = machine.run(process), machine.run("cat /etc/swapmeet/device.env")
    machine.run("echo '# Changed.' >>swapmeet/__init__.py", "pi")
    refusal = machine.run("! sudo swapmeet/deploy/install.sh --invite .bashrc 2>&1", "pi")
    assert ".bashrc: an invite is one line" in refusal and "installing" not in refusal
    machine.run(command, "pi")
    assert "Changed" in machine.run("cat /opt/swapmeet/lib/*/site-packages/swapmeet/__init__.py")
    assert machine.run(process) not in (before, "0\n")
    assert machine.run("cat /etc/swapmeet/device.env") == settings
