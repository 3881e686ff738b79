"""Hosts on one shared channel: every frame is paced and counted once, however many hear it."""

import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from .hosts import Host, Network, run

_SUBNET = "10.78.0"
_TO_THE_AIR = "mirred egress redirect dev air"
_OFFLOADS = "tso off gso off tx-udp-segmentation off"


@dataclass
class Flow:
    bytes: int = 0
    bytes_per_second: float = 0.0


@dataclass(frozen=True)
class Medium(Network):
    """This process, with the broker, is a host on it like any other."""

    def carried_bytes(self) -> int:
        lines = Path("/proc/self/net/dev").read_text().splitlines()
        return int(next(line for line in lines if line.split()[0] == "air:").split()[9])

    @contextmanager
    def metered(self) -> Iterator[Flow]:
        """Data flows from when the first 2% of all the bytes have passed until the last 0.5%."""
        flow, readings, is_over = Flow(), [], threading.Event()

        def read() -> None:
            readings.append((time.monotonic(), self.carried_bytes()))

        def keep_reading() -> None:
            while not is_over.wait(0.02):
                read()

        read()
        (thread := threading.Thread(target=keep_reading)).start()
        try:
            yield flow
        finally:
            is_over.set()
            thread.join()
        read()
        flow.bytes = readings[-1][1] - readings[0][1]
        first, last = (
            next(each for each in readings if each[1] - readings[0][1] >= share * flow.bytes)
            for share in (0.02, 0.995)
        )
        flow.bytes_per_second = (last[1] - first[1]) / (last[0] - first[0])

    def lose(self, host: Host, share: float) -> None:
        """Of multicast and broadcast only: Wi-Fi sends unicast again until it arrives."""
        rules = f"""flush ruleset
            table ip loss {{ chain arriving {{
                type filter hook prerouting priority -450;
                meta l4proto udp meta pkttype {{ multicast, broadcast }} \
                    numgen random mod 1000 <= {round(1000 * share) - 1} drop
            }}; }}"""
        script = rules if share else "flush ruleset"
        subprocess.run([*host.prefix, "nft", "-f", "-"], input=script, text=True, check=True)


@contextmanager
def medium(count: int, mbit: int) -> Iterator[Medium]:
    numbers = range(2, 2 + count)
    run("ip link add lan up type bridge mcast_snooping 0")
    run("ip link add air up type ifb")
    run(f"tc qdisc add dev air root tbf rate {mbit}mbit burst {max(16, mbit // 4)}kb latency 50ms")
    for n in (1, *numbers):
        inside = "" if n == 1 else f"ip netns exec host{n}"
        if inside:
            run(f"ip netns add host{n}")
        where = f"netns host{n}" * bool(inside)
        run(f"ip link add port{n} master lan up type veth peer name eth0 {where}")
        run(f"sysctl -qw net.ipv6.conf.port{n}.disable_ipv6=1")
        run(f"tc qdisc add dev port{n} ingress")
        run(f"tc filter add dev port{n} ingress u32 match u32 0 0 action {_TO_THE_AIR}")
        for command in (
            "sysctl -qw net.ipv6.conf.eth0.disable_ipv6=1",
            f"ip address add {_SUBNET}.{n}/24 brd + dev eth0",
            "ip link set eth0 gso_max_segs 1 up",
            "ip link set lo up",
            "ip route add default dev eth0",
            f"ethtool -K eth0 {_OFFLOADS}",
        ):
            run(f"{inside} {command}")
    hosts = [Host(f"{_SUBNET}.{n}", ("ip", "netns", "exec", f"host{n}")) for n in numbers]
    yield Medium(f"{_SUBNET}.1", hosts)
    for device in ("lan", "air", *(f"port{n}" for n in (1, *numbers))):
        run(f"ip link delete {device}")
    for n in numbers:
        run(f"ip netns delete host{n}")
