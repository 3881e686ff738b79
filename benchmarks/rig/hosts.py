"""Hosts on a private network: namespaces on one bridge, with links limited by the kernel."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_INSIDE = "BENCHMARK_IS_ISOLATED"
_SUBNET = "10.77.0"


@dataclass(frozen=True)
class Host:
    address: str
    prefix: tuple[str, ...] = ()
    """What to put before a command to run it there."""
    site: str = ""


@dataclass(frozen=True)
class Network:
    hub: str
    """The address of this process, where the broker runs. Its link has no limit."""
    hosts: list[Host]


def isolate() -> None:
    """Start this program again in namespaces from which no other network can be reached."""
    if os.environ.get(_INSIDE):
        run("mount -t tmpfs tmpfs /run")
        run("ip link set lo up")
        return
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    if not all(map(shutil.which, ("unshare", "ip", "tc"))):
        sys.exit("needs Linux, with the Debian packages util-linux and iproute2")
    unshare = ["unshare", "--net", "--mount", *["--map-root-user"] * bool(os.geteuid())]
    os.execvpe("unshare", [*unshare, sys.executable, *sys.argv], os.environ | {_INSIDE: "1"})


@contextmanager
def network(count: int, up_mbit: int | None, down_mbit: int | None) -> Iterator[Network]:
    """With no limit in either direction, the hosts are just addresses on loopback."""
    numbers = range(2, 2 + count)
    if not up_mbit and not down_mbit:
        yield Network("127.0.0.1", [Host(f"127.0.0.{number}") for number in numbers])
        return
    run("ip link add hub type bridge")
    run(f"ip address add {_SUBNET}.1/24 dev hub")
    run("ip link set hub up")
    for n in numbers:
        run(f"ip netns add host{n}")
        run(f"ip link add port{n} master hub up type veth peer name eth0 netns host{n}")
        run(f"ip -n host{n} address add {_SUBNET}.{n}/24 dev eth0")
        run(f"ip -n host{n} link set eth0 up")
        run(f"ip -n host{n} link set lo up")
        for mbit, where in (
            (up_mbit, f"-n host{n} qdisc add dev eth0"),
            (down_mbit, f"qdisc add dev port{n}"),
        ):
            if mbit:
                run(f"tc {where} root tbf rate {mbit}mbit burst 16kb latency 50ms")
    hosts = [Host(f"{_SUBNET}.{n}", ("ip", "netns", "exec", f"host{n}")) for n in numbers]
    yield Network(f"{_SUBNET}.1", hosts)
    for n in numbers:
        run(f"ip link delete port{n}")
        run(f"ip netns delete host{n}")
    run("ip link delete hub")


def run(command: str) -> None:
    subprocess.run(command.split(), check=True)
