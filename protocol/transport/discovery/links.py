"""An mDNS socket for each interface and IP version, kept in step with the machine's interfaces.

zeroconf's own engine would not do. It joins the group for all interfaces on one socket, where
Linux allows 20, and it gives every network the addresses of all the others.
"""

import asyncio
import logging
import socket
import struct
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ..local_addresses import LOOPBACK, index_of, local_addresses
from ..multicast.socket_options import hear_only_own_groups, send_by

log = logging.getLogger(__name__)

_PORT = 5353
_GROUP, _IPV6_GROUP = "224.0.0.251", "ff02::fb"
_HOPS = 255  # The standard's; no router forwards these groups.
_MAX_PACKET_BYTES = 9000
# That leaves unicast to the system's own responder, and keeps an IPv6 socket to its interface.
# Elsewhere, a socket that is so bound cannot send.
_BINDS_TO_GROUP = sys.platform == "linux"


class Link(NamedTuple):
    interface: str
    number: int
    """The system's index of the interface."""
    is_ipv6: bool
    hosts: tuple[str, ...]
    """All the interface's addresses, of both versions, the best first."""


def local_links() -> list[Link]:
    hosts: defaultdict[str, list[str]] = defaultdict(list)
    for address in (*local_addresses(ipv6=True), LOOPBACK):
        hosts[address.interface].append(address.host)
    return [
        Link(interface, index_of(interface) if interface != "lo" else 0, is_ipv6, tuple(own))
        for interface, own in hosts.items()
        for is_ipv6 in sorted({":" in host for host in own})
    ]


class LinkSockets:
    def __init__(self, received: Callable[[Link, bytes], None]) -> None:
        self.problem = "no interface has that address"
        """Why the latest link that failed could not be opened."""
        self._received, self._loop = received, asyncio.get_running_loop()
        self._sockets: dict[Link, socket.socket] = {}

    @property
    def links(self) -> list[Link]:
        return list(self._sockets)

    def use(self, links: Iterable[Link]) -> None:
        """Close all others. One that cannot be opened is tried again by the next call."""
        wanted = list(links)
        for link in self._sockets.keys() - wanted:
            self._loop.remove_reader(sock := self._sockets.pop(link))
            sock.close()
        for link in wanted:
            if link not in self._sockets:
                try:
                    self._sockets[link] = sock = _open(link)
                except OSError as error:
                    self.problem = f"UDP port {_PORT}: {error.strerror}"
                else:
                    self._loop.add_reader(sock, self._read, link, sock)

    def send(self, link: Link, packets: Iterable[bytes]) -> bool:
        """Returns whether they went. They cannot while a new IPv6 address is tentative."""
        group = (_IPV6_GROUP, _PORT, 0, link.number) if link.is_ipv6 else (_GROUP, _PORT)
        try:
            for packet in packets:
                self._sockets[link].sendto(packet, group)
        except OSError as error:
            log.debug("cannot send mDNS on %s: %s", link.interface, error.strerror)
            return False
        return True

    def _read(self, link: Link, sock: socket.socket) -> None:
        try:
            packet = sock.recv(_MAX_PACKET_BYTES)
        except OSError:
            return
        self._received(link, packet)


def _open(link: Link) -> socket.socket:
    sock = socket.socket(socket.AF_INET6 if link.is_ipv6 else socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        # BSD needs this to share the port. Linux does not, and with it may hand a packet to the
        # socket of another interface.
        if sys.platform != "linux" and sys.platform != "win32":
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        (_join_ipv6 if link.is_ipv6 else _join_ipv4)(sock, link)
    except OSError:
        sock.close()
        raise
    return sock


def _join_ipv4(sock: socket.socket, link: Link) -> None:
    own = socket.inet_aton(next(host for host in link.hosts if ":" not in host))
    hear_only_own_groups(sock)
    sock.bind((_GROUP if _BINDS_TO_GROUP else "", _PORT))
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(_GROUP) + own)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, own)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, _HOPS)


def _join_ipv6(sock: socket.socket, link: Link) -> None:
    number = struct.pack("@I", link.number)
    membership = socket.inet_pton(socket.AF_INET6, _IPV6_GROUP) + number
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
    sock.bind((_IPV6_GROUP, _PORT, 0, link.number) if _BINDS_TO_GROUP else ("::", _PORT))
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, membership)
    send_by(sock, number)
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, _HOPS)
