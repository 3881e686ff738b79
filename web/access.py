"""Who may read a page: whoever calls it by one of its own names, and has its token if any."""

import ipaddress
import re
import secrets
import socket
from collections.abc import Iterable
from pathlib import Path

from ..protocol.base.files import StrPath, explained, stored_in, write_atomically
from ..protocol.base.text import decode
from ..protocol.errors import InputError

_TOKEN = re.compile(r"[\w.~+/=-]{16,256}", re.ASCII)
_HOST = re.compile(r"(?:\[(?P<ipv6>[^\]%]+)(?:%[^\]]*)?\]|(?P<name>[^:]+?)\.?)(?::[0-9]*)?")
_PRIVATE_DOMAINS = ("", ".local", ".lan", ".home.arpa", ".internal")  # Nobody can register these.
_MAX_FILE_BYTES = 1 << 12


def token_in(file: StrPath | None) -> str:
    """The one that is kept there, or else a new one, which then is."""
    if token := stored_in(file, _load):
        return token
    token = secrets.token_urlsafe(24)
    if file is not None:
        write_atomically(Path(file), f"{token}\n".encode(), private=True)
    return token


def _load(path: Path) -> str:
    with explained("read", path), path.open("rb") as file:
        token = decode(file.read(_MAX_FILE_BYTES), "replace").strip()
    if not _TOKEN.fullmatch(token):
        raise InputError(
            f"{path} does not hold a token, which is one line of 16 to 256 letters, digits, - "
            "and _; remove the file to get a new one"
        )
    return token


class Access:
    """A page that answered to any name could be read by a web site that pointed its own at it."""

    def __init__(self, token: str | None, names: Iterable[str], *, is_loopback: bool) -> None:
        self.token, self._names = token, {name.lower().strip("[].") for name in names}
        self._names.add("localhost")
        if not is_loopback:
            own = socket.gethostname().lower()
            self._names |= {own, *(own.partition(".")[0] + end for end in _PRIVATE_DOMAINS)}

    def knows(self, host_header: str, local_host: str) -> bool:
        """`local_host` is the address that was reached. Any port will do, as for a tunnel."""
        if not (parts := _HOST.fullmatch(host_header.lower())):
            return False
        if (host := parts["ipv6"] or parts["name"]) in self._names:
            return True
        try:
            return (asked := _address(host)).is_loopback or asked == _address(local_host)
        except ValueError:
            return False

    def admits(self, authorization: str, query_token: str) -> bool:
        if not self.token:
            return True
        scheme, _, bearer = authorization.partition(" ")
        offered = bearer.strip() * (scheme.lower() == "bearer"), query_token
        return any(each.isascii() and secrets.compare_digest(each, self.token) for each in offered)


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    address = ipaddress.ip_address(host.partition("%")[0])
    return getattr(address, "ipv4_mapped", None) or address
