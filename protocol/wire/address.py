"""Where a broker is, and how to be let in."""

import ipaddress
import re
import ssl
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Self

from ..base.files import StrPath, file_size
from ..errors import InputError

_LABEL = r"[A-Za-z0-9_-]{1,63}"
_URL = re.compile(
    rf"(?P<scheme>mqtts?)://(?:(?P<name>{_LABEL}(?:\.{_LABEL})*\.?)|\[(?P<ipv6>[0-9A-Fa-f:.]+)\])"
    r"(?::(?P<port>[0-9]{1,5}))?/?",
    re.IGNORECASE | re.ASCII,
)


@dataclass(frozen=True)
class Address:
    host: str
    port: int
    tls: bool = False

    @classmethod
    def parse(cls, url: str) -> Self:
        """Errors do not quote the text, which may hold a password or a key by mistake."""
        if "@" in url:
            raise InputError("give a broker's user and password as --username and --password")
        parts = _URL.fullmatch(url.strip())
        if not parts:
            raise InputError("a broker's address looks like mqtt://HOST:PORT or mqtts://HOST:PORT")
        tls = parts["scheme"].lower() == "mqtts"
        port = int(parts["port"] or (8883 if tls else 1883))
        if port > 65535:
            raise InputError(f"a port is at most 65535, not {port}")
        return cls(parts["name"] or parts["ipv6"], port, tls)

    @property
    def endpoint(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.endpoint}"


@dataclass(frozen=True)
class Credentials:
    """For a broker of your own. The files are PEM, and need an `mqtts://` address."""

    _: KW_ONLY
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca_file: StrPath | None = None
    cert_file: StrPath | None = None
    key_file: StrPath | None = None

    def __post_init__(self) -> None:
        if self.password is not None and self.username is None:
            raise InputError("--password needs --username")
        if self.key_file and not self.cert_file:
            raise InputError("--key-file needs --cert-file")


def tls_context(address: Address, credentials: Credentials) -> ssl.SSLContext | None:
    """A context that verifies the broker's certificate and name, if the address asks for TLS."""
    files = [credentials.ca_file, credentials.cert_file, credentials.key_file]
    if not address.tls:
        if any(files):
            raise InputError("--ca-file and --cert-file need an mqtts:// address")
        return None
    for path in filter(None, files):
        file_size(Path(path))
    loading = credentials.ca_file
    try:
        context = ssl.create_default_context(cafile=credentials.ca_file)
        if loading := credentials.cert_file:
            context.load_cert_chain(loading, credentials.key_file)
    except OSError as error:
        raise InputError(f"cannot use {loading} as a PEM certificate: {error}") from None
    return context
