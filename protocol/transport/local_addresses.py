"""This machine's addresses, read from its interfaces without sending anything."""

import ipaddress
import math
import re
import socket
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_VIRTUAL = re.compile(
    r"docker|podman|br-[0-9a-f]{12}|virbr|lx[cd]br|incusbr|cni|flannel|vmnet|vmware|vbox|virtualbox"
    r"|vethernet|bridge1\d\d|u?tun|tap|wg|tailscale|zt|zerotier|ppp|dummy"
    r"|veth[0-9a-f]{7}|cali[0-9a-f]{11}|vnet\d|awdl|llw",
    re.IGNORECASE,
)


class LocalAddress(NamedTuple):
    host: str
    """Without a zone, even if it is link-local."""
    interface: str
    subnet: str
    mtu: int

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host


class _State(NamedTuple):
    is_up: bool = True
    flags: str = ""
    mtu: int = 1500


LOOPBACK = LocalAddress("127.0.0.1", "lo", "127.0.0.0/8", 1500)


def local_addresses(*, ipv6: bool = False) -> list[LocalAddress]:
    """Those of interfaces that are up and have a carrier, the likeliest to serve a LAN first.

    That is a real interface before a tunnel or a container's bridge, a routable address before a
    link-local one, IPv4 before IPv6, and then the interface with the best default route.
    """
    import psutil

    try:
        addresses = psutil.net_if_addrs()
    except OSError:
        return []
    found, states, metrics = [], _states_of(addresses), _default_routes()
    for label, entries in addresses.items():
        name = label if label in states else label.partition(":")[0]  # eth0:1 is an alias.
        if not (state := states.get(name)) or not state.is_up:
            continue
        if name == "lo" or "loopback" in state.flags:
            continue
        is_virtual = bool(_VIRTUAL.match(name)) or "pointopoint" in state.flags
        for entry in entries:
            if entry.family == socket.AF_INET or (ipv6 and entry.family == socket.AF_INET6):
                ip = ipaddress.ip_address(entry.address.partition("%")[0])
                if ip.is_loopback:
                    continue
                metric = metrics.get((name, ip.version), math.inf)
                rank = is_virtual, ip.is_link_local, ip.version, metric
                mask = entry.netmask if ip.version == 4 and entry.netmask else ip.max_prefixlen
                subnet = str(ipaddress.ip_network(f"{ip}/{mask}", strict=False))
                found.append((rank, LocalAddress(str(ip), name, subnet, state.mtu)))
    return [address for _, address in sorted(found, key=lambda entry: entry[0])]


def ipv4_address_beside(host: str) -> LocalAddress | None:
    """That of the interface which has this address."""
    if ipaddress.ip_address(host).is_loopback:
        return LOOPBACK
    own, host = local_addresses(ipv6=True), host.partition("%")[0]
    interfaces = {address.interface for address in own if address.host == host}
    usable = [each for each in own if each.interface in interfaces and not each.is_ipv6]
    return min(usable, key=lambda address: address.host != host, default=None)


def multicast_address(host: str, subnets: Sequence[str]) -> LocalAddress | None:
    """The address to multicast from, for a peer that reaches its broker from `host`.

    That is one in the first of the other peers' `subnets` that this machine is on. A container's
    bridge comes last, since it has the same subnet on many machines.
    """
    own, usual = local_addresses(), ipv4_address_beside(host)
    shared = [each for subnet in subnets for each in own if subnets_overlap(each.subnet, subnet)]
    if shared:
        return min(shared, key=lambda each: each != usual and bool(_VIRTUAL.match(each.interface)))
    return own[0] if own and usual == LOOPBACK else usual


def subnets_overlap(first: str, second: str) -> bool:
    try:
        return ipaddress.IPv4Network(first).overlaps(ipaddress.IPv4Network(second))
    except ValueError:
        return False


def needs_zone(host: str) -> bool:
    """Whether it is a link-local IPv6 address that does not say which interface it is on."""
    try:
        ip = ipaddress.IPv6Address(host)
    except ValueError:
        return False
    return ip.is_link_local and not ip.scope_id


def index_of(interface: str) -> int:
    """The system's number for it, or 0 if it has gone."""
    with suppress(OSError):
        return socket.if_nametoindex(interface)
    import ifaddr  # On Windows, only this knows an interface by the name that psutil gives it.

    adapters = ifaddr.get_adapters()
    return next((a.index or 0 for a in adapters for ip in a.ips if ip.nice_name == interface), 0)


def _states_of(labels: Iterable[str]) -> dict[str, _State]:
    """By interface. psutil gives none at all if it cannot ask one of them for its speed, as under
    qemu. All are then taken to be up."""
    import psutil

    try:
        states = psutil.net_if_stats()
    except OSError:
        return {label.partition(":")[0]: _State() for label in labels}
    return {name: _State(state.isup, state.flags, state.mtu) for name, state in states.items()}


def _default_routes() -> dict[tuple[str, int], int]:
    """The metric of each default route, by interface and IP version, where the system is Linux."""
    metrics: dict[tuple[str, int], int] = {}
    with suppress(OSError, ValueError):
        for line in Path("/proc/net/route").read_text().splitlines()[1:]:
            name, destination, _, _, _, _, metric, mask, *_ = line.split()
            if int(destination, 16) == int(mask, 16) == 0:
                metrics.setdefault((name, 4), int(metric))
        for line in Path("/proc/net/ipv6_route").read_text().splitlines():
            _, prefix_length, _, _, _, metric, _, _, _, name = line.split()
            if int(prefix_length, 16) == 0:
                metrics.setdefault((name, 6), int(metric, 16))
    return metrics
