"""Where a page listens, and the address to give a person."""

import errno
import re
import socket
from collections.abc import Iterable

from ..protocol.errors import InputError, SwapmeetError
from ..protocol.transport.local_addresses import local_addresses, needs_zone
from ..protocol.wire.address import Address

_EVERY = ("0.0.0.0", "::")
_NAME = re.compile(r"[\w.-]+|\[?[0-9a-f]*:[0-9a-f]*:[0-9a-f:.]*\]?", re.ASCII | re.IGNORECASE)


def parse(text: str) -> Address:
    """A port alone means loopback, and `:PORT` means every address."""
    host, colon, port = text.strip().rpartition(":")
    if not host:
        host = "[::]" if socket.has_dualstack_ipv6() else "0.0.0.0"
        host = host if colon else "127.0.0.1"
    if port.isascii() and port.isdigit() and len(port) <= 5:
        if int(port) > 65535:
            raise InputError(f"--web: a port is at most 65535, not {port}")
        try:
            return Address.parse(f"mqtt://{host}:{port}")
        except InputError:
            pass
    raise InputError(f"--web takes PORT or HOST:PORT, such as 8080 or 0.0.0.0:8080, not {text!r}")


def check_names(names: Iterable[str]) -> None:
    for name in names:
        if not _NAME.fullmatch(name):
            raise InputError(f"--web-name takes a host's name or address alone, not {name!r}")


def listen(address: Address) -> socket.socket:
    try:
        host = "127.0.0.1" if address.host.lower() == "localhost" else address.host
        found = socket.getaddrinfo(host, address.port, type=socket.SOCK_STREAM)
        family, *_, target = min(found, key=lambda each: each[0] != socket.AF_INET)
        is_dual = target[0] == "::" and socket.has_dualstack_ipv6()
        return socket.create_server(target, family=family, dualstack_ipv6=is_dual)
    except OSError as error:
        problem = f"cannot serve the page on {address.endpoint}"
        if error.errno == errno.EADDRINUSE:
            raise SwapmeetError(
                f"{problem}: the port is in use; give --web another, or 0 for any that is free"
            ) from None
        cause = (error.strerror or str(error)).partition(" (while attempting")[0]
        if error.errno == errno.EADDRNOTAVAIL:
            raise SwapmeetError(f"{problem}: this machine does not have that address") from None
        raise InputError(f"{problem}: {cause}") from None


def of(listener: socket.socket) -> Address:
    return Address(*listener.getsockname()[:2])


def public(given: Address, port: int, advertise: str | None) -> Address:
    if given.host not in _EVERY:
        return Address(given.host, port)
    own = (each.host for each in local_addresses(ipv6=given.host == "::"))
    usable = (host for host in own if not needs_zone(host))
    return Address(advertise or next(usable, "127.0.0.1"), port)
