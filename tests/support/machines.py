"""A whole Debian system with systemd as its process 1, in namespaces of its own."""

import os
import subprocess
from pathlib import Path

import psutil
import pytest
from debian import run
from hosts import Host
from processes import TIMEOUT_SECONDS, wait_until

BOOT = Path(__file__).with_name("boot.sh")
LIFE_SECONDS = 3600
BINFMT = "/proc/sys/fs/binfmt_misc"


class Machine:
    """Its user namespace leaves it no rights over this machine's kernel."""

    def __init__(self, launcher, root, system):
        if os.geteuid():
            pytest.skip("needs root")
        self.root, self._launcher, self._system, self._booted = root, launcher, system, None
        self._users = Host(launcher, kinds=["--user", "--mount"], seconds=LIFE_SECONDS)
        self.network = Host(launcher, self._users, seconds=LIFE_SECONDS)
        if system.machine != os.uname().machine:
            self._emulate()

    def install(self, installed, available):
        self._system.bootstrap_offline(self.root, installed, available, self._users.prefix)

    def boot(self):
        self._cgroup = _own_cgroup() / f"swapmeet-test-{os.getpid()}"
        self._cgroup.mkdir()
        join = "sh", "-c", 'echo $$ >"$0" && exec "$@"', self._cgroup / "cgroup.procs"
        kinds = "--cgroup", "--ipc", "--mount", "--pid", "--uts"
        inside = *self._users.prefix, *self.network.prefix, "unshare", *kinds, "--kill-child"
        self._booted = booted = self._launcher.start([*join, *inside, BOOT, self.root])
        (self._init,) = wait_until(psutil.Process(booted.popen.pid).children, "process 1")
        socket = Path(f"/proc/{self._init.pid}/root/run/systemd/private")
        wait_until(
            lambda: not booted.is_running or (self._init.name() != BOOT.name and socket.exists()),
            "systemd",
        )
        assert booted.is_running, booted.stderr
        # It is "degraded", since it may not mount the kernel's own file systems.
        self.run("systemctl is-system-running --wait || systemctl is-active multi-user.target")

    def run(self, script, user="root", **variables):
        """As typed into that user's shell, in its home folder."""
        path = "PATH=/usr/local/bin:/usr/sbin:/usr/bin"
        settings = [f"{name}={value}" for name, value in variables.items()]
        enter = "nsenter", "--all", f"--target={self._init.pid}", "env", "-i", path, *settings
        shell = "runuser", "-u", user, "--", "bash", "-ec", f"cd; {script}"
        return run(*enter, *shell, stdin=subprocess.DEVNULL)

    def cut_power(self):
        if booted := self._booted:
            if booted.is_running:
                self._init.kill()  # Every process of its namespace ends with it.
            booted.popen.wait(TIMEOUT_SECONDS)
            for folder, _, _ in os.walk(self._cgroup, topdown=False):
                Path(folder).rmdir()
        self._booted = None

    def _emulate(self):
        """From Linux 6.7 on, a user namespace has handlers of its own. Before, it cannot mount."""
        try:
            self._users.run(f"mount -t binfmt_misc binfmt_misc {BINFMT}")
        except subprocess.CalledProcessError:
            pytest.skip("needs Linux 6.7 or later, for binfmt_misc in a user namespace")
        handler = Path(f"/usr/lib/binfmt.d/qemu-{self._system.machine}.conf").read_text().strip()
        self._users.view(f"{BINFMT}/register").write_text(f"{handler}C")  # C lets sudo work.


def _own_cgroup():
    mount = run("findmnt", "--first-only", "-n", "--types=cgroup2", "--output=TARGET").strip()
    return Path(mount + Path("/proc/self/cgroup").read_text().rpartition("0::")[2].strip())
