"""Sites far from this process: each is a LAN behind a router, which passes no multicast."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from .hosts import Host, run

HUB = "10.79.0.1"


@dataclass(frozen=True)
class Site:
    name: str
    hosts: list[Host]

    def crossed_bytes(self) -> int:
        """Of Ethernet, in both directions of its link."""
        lines = map(str.split, Path("/proc/self/net/dev").read_text().splitlines())
        counters = next(words for words in lines if words[0] == f"{self.name}:")
        return int(counters[1]) + int(counters[9])


@contextmanager
def sites(count: int, hosts: int, mbit: int) -> Iterator[list[Site]]:
    """`mbit` is the speed of each one's link. Its LAN has no limit."""
    run(f"ip address add {HUB}/32 dev lo")
    made = [_site(number, hosts, mbit) for number in range(1, 1 + count)]
    yield made
    for site in made:
        run(f"ip link delete {site.name}")
        for namespace in (site.name, *(host.prefix[-1] for host in site.hosts)):
            run(f"ip netns delete {namespace}")
    run(f"ip address delete {HUB}/32 dev lo")


def _site(number: int, count: int, mbit: int) -> Site:
    name, link, lan = f"site{number}", f"10.79.{number}", f"10.80.{number}"
    router = f"ip netns exec {name}"
    run(f"ip netns add {name}")
    run(f"ip link add {name} type veth peer name uplink netns {name}")
    for inside, device, end in (("", name, 1), (router, "uplink", 2)):
        _bring_up(inside, device, f"{link}.{end}")
        run(f"{inside} tc qdisc add dev {device} root tbf rate {mbit}mbit burst 16kb latency 50ms")
    run(f"ip route add {lan}.0/24 via {link}.2")
    run(f"{router} ip route add default via {link}.1")
    run(f"{router} sysctl -qw net.ipv4.ip_forward=1")
    run(f"{router} ip link add lan type bridge mcast_snooping 0")
    _bring_up(router, "lan", f"{lan}.1")
    hosts = []
    for n in range(2, 2 + count):
        run(f"ip netns add {name}-{n}")
        run(f"{router} ip link add port{n} master lan up type veth peer name eth0 netns {name}-{n}")
        _bring_up(inside := f"ip netns exec {name}-{n}", "eth0", f"{lan}.{n}")
        run(f"{inside} ip link set lo up")
        run(f"{inside} ip route add default via {lan}.1")
        hosts.append(Host(f"{lan}.{n}", tuple(inside.split()), name))
    return Site(name, hosts)


def _bring_up(inside: str, device: str, address: str) -> None:
    """Without offloads, so that every frame's headers are counted."""
    run(f"{inside} sysctl -qw net.ipv6.conf.{device}.disable_ipv6=1")
    run(f"{inside} ip address add {address}/24 brd + dev {device}")
    run(f"{inside} ip link set {device} gso_max_segs 1 up")
