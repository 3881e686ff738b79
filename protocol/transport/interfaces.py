"""This machine's addresses, read from its interfaces without sending anything."""

import ipaddress

import ifaddr

_VIRTUAL = ("docker", "podman", "br-", "virbr", "cni", "vmnet", "vbox", "tun", "utun", "vethernet")


def local_addresses() -> list[tuple[str, str]]:
    """IPv4 addresses with their interfaces' names, those likeliest to serve a LAN first."""
    found = []
    for adapter in ifaddr.get_adapters():
        for entry in adapter.ips:
            if isinstance(entry.ip, str) and not (ip := ipaddress.ip_address(entry.ip)).is_loopback:
                virtual = entry.nice_name.lower().startswith(_VIRTUAL)
                found.append(((ip.is_link_local, virtual), entry.ip, entry.nice_name))
    return [(host, name) for _, host, name in sorted(found, key=lambda entry: entry[0])]
