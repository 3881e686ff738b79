"""The ticket: where an exchange is, and the key to it."""

import base64
import json
import re
import secrets
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from blake3 import blake3

from .errors import InputError
from .files import StrPath, explained, write_atomically
from .transport import Address

KEY_BYTES = 20
_SHAPE = re.compile(r"(?P<address>[^#\s]+)/(?P<exchange>[^/#\s]+)#(?P<key>\S+)")
_MAX_FILE_BYTES = 4096


def _base32(content: bytes) -> str:
    return base64.b32encode(content).decode().lower()


@dataclass(frozen=True)
class Ticket:
    """`mqtt://HOST:PORT/EXCHANGE#KEY`. `str()` gives that text; `repr()` leaves the key out.

    The exchange's name is a hash of the key, so a slip in either is found without a network.
    """

    _address: Address
    _key: bytes = field(repr=False)

    @classmethod
    def parse(cls, text: str) -> Self:
        """Raises `InputError`, and nothing else, for a bad ticket. No error quotes the key."""
        parts = _SHAPE.fullmatch(text.strip().strip("'\"‘’“”"))
        if not parts:
            raise InputError(
                "a ticket looks like mqtt://HOST:PORT/EXCHANGE#KEY; "
                "copy the whole of the one that the coordinator printed"
            )
        if not re.fullmatch("[a-zA-Z2-7]{32}", parts["key"]):
            raise InputError(
                "the ticket's key is mistyped or cut short: it must be 32 of a-z and 2-7"
            )
        ticket = cls(Address.parse(parts["address"]), base64.b32decode(parts["key"].upper()))
        if ticket.exchange != parts["exchange"].lower():
            raise InputError("the ticket has the wrong key for its exchange; one is mistyped")
        return ticket

    @classmethod
    def load(cls, path: StrPath) -> Self:
        path = Path(path)
        with explained("read", path), path.open("rb") as file:
            content = file.read(_MAX_FILE_BYTES)
        lines = content.decode(json.detect_encoding(content), "replace").splitlines()
        try:
            return cls.parse("\n".join(line for line in lines if not line.startswith("#")))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def save(self, path: StrPath) -> None:
        write_atomically(Path(path), f"{self}\n".encode(), mode=0o600)

    @property
    def exchange(self) -> str:
        return _base32(derive(self, "exchange")[:5])

    def __str__(self) -> str:
        return f"{self._address}/{self.exchange}#{_base32(self._key)}"


def issue(address: Address, earlier: Ticket | None = None) -> Ticket:
    """A ticket for a new exchange, or for the `earlier` one at this address."""
    return Ticket(address, earlier._key if earlier else secrets.token_bytes(KEY_BYTES))


def address_of(ticket: Ticket) -> Address:
    return ticket._address


def derive(ticket: Ticket, purpose: str, salt: bytes = b"") -> bytes:
    """32 bytes that depend on the key and cannot be turned back into it."""
    return blake3(ticket._key + salt, derive_key_context=f"swapmeet {purpose}").digest()


def broker_password(ticket: Ticket) -> str:
    return _base32(derive(ticket, "broker password")[:20])
