"""The invite: where a fleet's hub is, the key to its messages, and whom to believe."""

import base64
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from blake3 import blake3

from ...protocol import Credentials, InputError, Ticket
from ...protocol.base.files import StrPath, explained
from ...protocol.base.text import decode
from ...protocol.wire.address import Address
from ...protocol.wire.credentials import has_login
from ...protocol.wire.ticket import address_of, derive
from ..limits import MAX_NODES
from ..releases.sshsig import KEY_BYTES
from ..releases.trust import Trust

FORMAT = 1
_START = re.compile(r"swapmeet-fleet-([0-9]{1,9}):", re.IGNORECASE)
_SHAPE = re.compile(r"\A([^#]+#[^.]*)\.([a-z2-7]*)", re.IGNORECASE)
_COMMENT = re.compile(r"^\s*#(?![a-z2-7]{32}\.).*", re.MULTILINE)
_NEXT_NODE = re.compile(r",(?=(?:mqtts?|wss?)://)", re.IGNORECASE)
_CHECK_BYTES = 4
_MAX_FILE_BYTES = 1 << 16
_DAMAGED = "the invite is damaged or cut short; copy it again from the hub's folder"


@dataclass(frozen=True, repr=False)
class Invite:
    """One line of text, which `str()` gives. Keep it as you would a ticket."""

    _ticket: Ticket
    _hub_key: bytes
    _signers: tuple[bytes, ...]
    _is_embedded: bool
    """The hub runs the broker, and announces it on its LAN."""
    _other_nodes: tuple[Address, ...] = ()
    """Of a cluster, besides the one in the ticket."""

    @classmethod
    def parse(cls, text: str) -> Self:
        """Raises `InputError`, and nothing else, for a bad invite. No error quotes its key."""
        text = re.sub(r"[\s\ufeff\u200b]", "", _COMMENT.sub("", text))
        if len(versions := _START.findall(text)) != 1:
            raise InputError(
                "an invite is one line that starts with swapmeet-fleet-; "
                "copy the whole of the file `invite` in the hub's folder"
            )
        if int(versions[0]) != FORMAT:
            raise InputError(f"the invite has format {versions[0]}; upgrade swapmeet to read it")
        try:
            ((places, encoded),) = _SHAPE.findall(_START.split(text)[-1])
            *others, ticket = _NEXT_NODE.split(places)
            ticket = Ticket.parse(ticket)
            keys = base64.b32decode(encoded.upper() + "=" * (-len(encoded) % 8))
            starts = range(1, len(keys) - _CHECK_BYTES, KEY_BYTES)
            hub_key, *signers = (keys[start : start + KEY_BYTES] for start in starts)
            invite = cls(ticket, hub_key, tuple(signers), bool(keys[0]))
        except ValueError:
            raise InputError(_DAMAGED) from None
        if not signers or invite._encoded_keys() != encoded.lower():
            raise InputError(_DAMAGED)
        if "://" in text.rpartition(encoded)[2]:
            raise InputError("in an invite, add further nodes before the last address, not after")
        nodes = cluster_of([address_of(ticket), *nodes_in(others)])
        return replace(invite, _other_nodes=tuple(nodes[1:]))

    @classmethod
    def load(cls, path: StrPath) -> Self:
        if "#" in str(path) and "swapmeet-fleet-" in str(path):
            raise InputError("--invite-file takes the name of a file that holds the invite")
        with explained("read", Path(path)), Path(path).open("rb") as file:
            text = decode(file.read(_MAX_FILE_BYTES), "replace")
        try:
            return cls.parse(text)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def __str__(self) -> str:
        others = "".join(f"{replace(node, topic_prefix='')}," for node in self._other_nodes)
        return f"swapmeet-fleet-{FORMAT}:{others}{self._ticket}.{self._encoded_keys()}"

    def _encoded_keys(self) -> str:
        keys = bytes([self._is_embedded]) + self._hub_key + b"".join(self._signers)
        check = derive(self._ticket, "invite check", keys)[:_CHECK_BYTES]
        return base64.b32encode(keys + check).decode().lower().rstrip("=")


def first_trust(invite: Invite) -> Trust:
    identity = derive(invite._ticket, "fleet", invite._hub_key + b"".join(invite._signers))
    return Trust(blake3(identity).hexdigest(16), invite._hub_key, invite._signers)


def ticket_of(invite: Invite) -> Ticket:
    return invite._ticket


def other_nodes_of(invite: Invite) -> tuple[Address, ...]:
    return invite._other_nodes


def nodes_in(urls: Sequence[str]) -> list[Address]:
    """Each may also be a list, with commas between."""
    nodes = []
    for number, url in enumerate(
        urls := [part for each in urls for part in _NEXT_NODE.split(each)], 1
    ):
        try:
            nodes.append(Address.parse(url))
        except InputError as error:
            raise InputError(f"node {number}: " * (len(urls) > 1) + str(error)) from None
    return nodes


def cluster_of(nodes: Sequence[Address]) -> list[Address]:
    """Without repeats, and all under the first one's topic prefix."""
    if len({node.tls for node in nodes}) > 1:
        raise InputError("either all the nodes of a cluster use TLS, or none does")
    if any(node.topic_prefix not in ("", nodes[0].topic_prefix) for node in nodes):
        raise InputError("the nodes of a cluster must all have the same topic prefix")
    if len(nodes) > MAX_NODES:
        raise InputError(f"a fleet can name at most {MAX_NODES} nodes, not {len(nodes)}")
    return list(dict.fromkeys(node.under(nodes[0].topic_prefix or None) for node in nodes))


def is_announced(invite: Invite) -> bool:
    return invite._is_embedded


def may_search(invite: Invite, credentials: Credentials | None) -> bool:
    """Anyone can answer a search of the LAN, so a broker's login never goes to what it finds."""
    is_on_lan = invite._is_embedded and not address_of(invite._ticket).is_loopback
    return is_on_lan and not has_login(credentials)
