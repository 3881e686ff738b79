"""Real block devices, each on a file of the test's own."""

import os
import stat
import subprocess
from pathlib import Path

import pytest


def run(*words):
    path = {"PATH": f"{os.environ['PATH']}:/usr/sbin:/sbin"}
    return subprocess.check_output([*map(str, words)], env=path, text=True, timeout=60).strip()


class Loop:
    def __init__(self, medium, *options):
        """What is in the file `medium` has left the device's cache."""
        self.medium, self.path = medium, Path(run("losetup", "--find", "--show", *options, medium))
        self._described_in = Path("/sys/class/block", self.path.name)

    @property
    def written_bytes(self):
        return 512 * int((self._described_in / "stat").read_text().split()[6])

    def add_partition(self, first_byte, size):
        """It needs the option --partscan. Its node is beside the medium, as /dev may get none."""
        run("addpart", self.path, 1, first_byte // 512, size // 512)
        number = (self._described_in / f"{self.path.name}p1/dev").read_text()
        node = self.medium.with_name("partition")
        os.mknod(node, stat.S_IFBLK | 0o600, os.makedev(*map(int, number.split(":"))))
        return node


class Loops:
    def __init__(self, folder):
        if os.geteuid() or not Path("/dev/loop-control").exists():
            pytest.skip("needs root and loop devices")
        self._folder, self._made = folder, []

    def __call__(self, content, *options):
        (medium := self._folder / f"medium{len(self._made)}").write_bytes(content)
        return self.on(medium, *options)

    def on(self, medium, *options):
        self._made.append(loop := Loop(medium, *options))
        return loop

    def close(self):
        for loop in self._made:
            run("losetup", "--detach", loop.path)
