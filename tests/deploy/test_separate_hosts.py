"""An exchange between network namespaces, which reach one another and nothing else."""

import os
import shlex
import subprocess
from pathlib import Path

import pytest
from processes import wait_until
from scenes import MIB

SUBNET = "10.66.0"


class Host:
    """A network namespace that lives as long as one sleeping process."""

    def __init__(self, launcher, parent=None):
        is_root = os.geteuid() == 0
        before = parent.prefix if parent else []
        as_root = [] if parent or is_root else ["--map-root-user"]
        holder = launcher.start([*before, "unshare", "--net", *as_root, "sleep", 300])
        self.pid = holder.popen.pid
        name = Path(f"/proc/{self.pid}/comm")
        wait_until(lambda: not holder.is_running or name.read_text() == "sleep\n")
        if not holder.is_running:
            pytest.skip(f"needs network namespaces: {holder.stderr}")
        self.prefix = ["nsenter", f"--target={self.pid}", "--net"]
        self.prefix += [] if is_root else ["--user", "--preserve-credentials"]
        self.run("ip link set lo up")

    def run(self, *commands):
        path = {"PATH": f"{os.environ['PATH']}:/usr/sbin:/sbin"}
        script = " && ".join(commands)
        subprocess.run([*self.prefix, "sh", "-c", script], check=True, timeout=30, env=path)


@pytest.fixture
def lan(need, swapmeet):
    """A switch and five hosts, each on a link of 4 Mbit/s up and 16 down."""
    need("nsenter", "util-linux")
    need("tc", "iproute2")
    switch = Host(swapmeet)
    switch.run("ip link add lan up type bridge")
    hosts = [Host(swapmeet, switch) for _ in range(5)]
    for n, host in enumerate(hosts):
        switch.run(
            f"ip link add port{n} master lan up type veth peer name eth0 netns {host.pid}",
            f"tc qdisc add dev port{n} root tbf rate 16mbit burst 16kb latency 50ms",
        )
        host.run(
            f"ip address add {SUBNET}.{n + 1}/24 dev eth0",
            "ip link set eth0 up",
            f"tc qdisc add dev eth0 root tbf rate {4 if n else 16}mbit burst 16kb latency 50ms",
        )
    return switch, hosts


def test_a_host_with_no_interface_says_so_and_knows_a_restarted_peer(need, swapmeet, stage):
    need("ip", "iproute2")
    scene, host = stage(2), Host(swapmeet)
    joining = ("--ticket-file", scene.ticket_file)
    coordinator = swapmeet(
        *("coordinator", scene.manifest_file, "--peers", 2, "--listen", "0.0.0.0:1883", *joining),
        prefix=host.prefix,
    ).says("no network address")
    swapmeet("peer", scene.paths[1], *joining, prefix=host.prefix).says("exchange: ").kill()
    peers = [swapmeet("peer", path, *joining, prefix=host.prefix) for path in scene.paths.values()]
    scene.finishes(coordinator, *peers)
    assert "has restarted" in coordinator.stderr


def test_peers_join_by_the_printed_command_and_outlast_a_cut_link(lan, swapmeet, stage):
    switch, (hub, *devices) = lan
    scene = stage(4, 8 * MIB)
    hub.run("ip link add docker0 up type bridge", "ip address add 172.17.0.1/16 dev docker0")
    coordinator = swapmeet(
        *("coordinator", scene.manifest_file, "--peers", 4, "--listen", "0.0.0.0:1883"),
        prefix=hub.prefix,
    ).says("This machine is also 172.17.0.1 (docker0); choose with --advertise")
    program, *printed = shlex.split(coordinator.stdout)
    assert (program, f"//{SUBNET}.1:1883/" in printed[-1]) == ("swapmeet", True)
    peers = [
        swapmeet(*[path if word == "PATH" else word for word in printed], prefix=device.prefix)
        for path, device in zip(scene.paths.values(), devices, strict=True)
    ]

    scene.until_under_way(4)
    switch.run("ip link set port4 nomaster")
    coordinator.says("has gone silent")
    assert scene.right_blocks(scene.part(4)) < scene.manifest.blocks
    switch.run("ip link set port4 master lan")
    scene.finishes(coordinator, *peers)
