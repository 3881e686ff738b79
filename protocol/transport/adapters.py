"""This machine's addresses, read from its interfaces without sending anything."""

import ipaddress
import math
import re
import socket
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_VIRTUAL = re.compile(
    r"docker|podman|br-[0-9a-f]{12}|virbr|lx[cd]br|incusbr|cni|flannel|vmnet|vmware|vbox|virtualbox"
    r"|vethernet|bridge1\d\d|u?tun|tap|wg|tailscale|zt|zerotier|ppp|dummy",
    re.IGNORECASE,
)


class LocalAddress(NamedTuple):
    host: str
    interface: str
    subnet: str
    mtu: int


LOOPBACK = LocalAddress("127.0.0.1", "lo", "127.0.0.0/8", 1500)


def local_addresses(*, ipv6: bool = False) -> list[LocalAddress]:
    """Those of interfaces that are up and have a carrier, the likeliest to serve a LAN first.

    That is a real interface before a tunnel or a container's bridge, and then the one with the
    best default route. IPv6 addresses, if asked for, follow the IPv4 ones.
    """
    import psutil

    try:
        states, addresses = psutil.net_if_stats(), psutil.net_if_addrs()
    except OSError:
        return []
    found, metrics = [], _default_routes()
    for label, entries in addresses.items():
        name = label if label in states else label.partition(":")[0]  # eth0:1 is an alias.
        if not (state := states.get(name)) or not state.isup:
            continue
        is_virtual = bool(_VIRTUAL.match(name)) or "pointopoint" in state.flags
        for entry in entries:
            if entry.family == socket.AF_INET or (ipv6 and entry.family == socket.AF_INET6):
                ip = ipaddress.ip_address(entry.address)
                if ip.is_loopback or name == "lo" or (ip.version == 6 and ip.is_link_local):
                    continue
                rank = is_virtual, ip.is_link_local, ip.version, metrics.get(name, math.inf)
                mask = entry.netmask if ip.version == 4 and entry.netmask else ip.max_prefixlen
                subnet = str(ipaddress.ip_network(f"{ip}/{mask}", strict=False))
                found.append((rank, LocalAddress(entry.address, name, subnet, state.mtu)))
    return [address for _, address in sorted(found, key=lambda entry: entry[0])]


def address_beside(host: str) -> LocalAddress | None:
    """The IPv4 address of the interface that has this one; for loopback, the LAN's if any."""
    own = local_addresses(ipv6=True)
    usable = [address for address in own if ":" not in address.host]
    if ipaddress.ip_address(host).is_loopback:
        return usable[0] if usable else LOOPBACK
    interfaces = {address.interface for address in own if address.host == host}
    usable.sort(key=lambda address: address.host != host)
    return next((address for address in usable if address.interface in interfaces), None)


def _default_routes() -> dict[str, int]:
    """The metric of each interface's default route, where the system is Linux."""
    metrics: dict[str, int] = {}
    with suppress(OSError, ValueError):
        for line in Path("/proc/net/route").read_text().splitlines()[1:]:
            name, destination, _, _, _, _, metric, mask, *_ = line.split()
            if int(destination, 16) == int(mask, 16) == 0:
                metrics.setdefault(name, int(metric))
    return metrics
