"""Network and mount namespaces, which reach one another and nothing else."""

import os
import subprocess
import zlib
from pathlib import Path

import pytest
from processes import wait_until

SUBNET = "10.66.0"


class Host:
    """Namespaces that live as long as one sleeping process."""

    def __init__(self, launcher, parent=None, kinds=("--net",), seconds=300):
        is_root = os.geteuid() == 0
        before = parent.prefix if parent else []
        as_root = [] if parent or is_root else ["--map-root-user"]
        holder = launcher.start([*before, "unshare", *kinds, *as_root, "sleep", seconds])
        self.pid = holder.popen.pid
        name = Path(f"/proc/{self.pid}/comm")
        wait_until(lambda: not holder.is_running or name.read_text() == "sleep\n")
        if not holder.is_running:
            pytest.skip(f"needs namespaces: {holder.stderr}")
        self.prefix = ["nsenter", f"--target={self.pid}", *kinds]
        self.prefix += [] if is_root else ["--user", "--preserve-credentials"]
        if "--user" in kinds:  # Only root can ask for this one, in which all users are themselves.
            for ids in ("uid_map", "gid_map"):
                name.with_name(ids).write_text("0 0 65536")
        if "--net" in kinds:
            self.run("ip link set lo up")

    def run(self, *commands):
        path = {"PATH": f"{os.environ['PATH']}:/usr/sbin:/sbin"}
        command = [*self.prefix, "sh", "-c", " && ".join(commands)]
        return subprocess.check_output(command, timeout=30, env=path, text=True)

    def connect(self, name, address, other, other_address):
        """A cable from this host's `name` to the other's eth0."""
        self.run(f"ip link add {name} up type veth peer name eth0 netns {other.pid}")
        self.run(f"ip address add {address} dev {name}")
        other.run(f"ip address add {other_address} dev eth0", "ip link set eth0 up")
        self.wait_for_carrier(name)
        other.wait_for_carrier("eth0")

    def add_stub(self, name, address):
        """An interface that is up, and leads nowhere."""
        far_end = f"veth{zlib.crc32(name.encode()) >> 4:07x}"
        self.run(
            f"ip link add {name} up type veth peer name {far_end}",
            f"ip link set {far_end} up",
            f"ip address add {address} dev {name}",
        )

    def readdress(self, address):
        """Leave eth0 with its link-local IPv6 address, and this one if any."""
        self.run("ip -4 address flush dev eth0")
        if address:
            self.run(f"ip address add {address} dev eth0")
        wait_until(lambda: "fe80" in self.run("ip address show eth0"), "a link-local address")
        wait_until(lambda: not self.run("ip address show eth0 tentative"), "usable addresses")

    def wait_for_carrier(self, name):
        wait_until(lambda: "state UP" in self.run(f"ip link show {name}"), "a carrier")

    def view(self, path):
        """The path as this host's mounts show it."""
        return Path(f"/proc/{self.pid}/root{path}")


class Lan:
    """A switch, and hosts on it from SUBNET.1 up. Host n is on the switch's `port{n}`."""

    def __init__(self, launcher, count):
        self.switch = Host(launcher)
        self.switch.run("ip link add lan up type bridge mcast_snooping 0")
        self.hosts = [Host(launcher, self.switch) for _ in range(count)]
        for n, host in enumerate(self.hosts):
            self.plug_in(n)
            host.run(f"ip address add {SUBNET}.{n + 1}/24 brd + dev eth0", "ip link set eth0 up")
        for host in self.hosts:
            host.wait_for_carrier("eth0")

    def plug_in(self, n):
        """Give host n an eth0, which is down and has no address."""
        self.switch.run(
            f"ip link add port{n} master lan up type veth peer name eth0 netns {self.hosts[n].pid}"
        )
