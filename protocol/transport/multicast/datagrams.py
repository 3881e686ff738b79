"""The layout of a datagram, and its sealing. docs/protocol.md has both.

One key serves an epoch. The header is the nonce: the coordinator gives no two runs one tenure, and
a run never repeats a counter.
"""

import struct
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from ...wire.sealing import RejectedError, ReplayWindow
from ...wire.ticket import Ticket, derive

PORT = 41883
MAX_DATAGRAM_BYTES = 1472
IP_AND_UDP_BYTES = 28
WIRE_BYTES = IP_AND_UDP_BYTES + 14
"""What a datagram takes on Ethernet beyond its own bytes."""
TICKS_PER_SECOND = 4000

MARK = 1 << 31
"""Marks count from here, so that a gap in the lower counters is lost data and nothing else."""
HEADING = struct.Struct(">HBBHH")
"""Stripe, index, originals, wave and tick. For a mark: next stripe, 0, 0, oldest stripe, tick."""
MARK_BODY = struct.Struct(">I")
"""The latest counter of data."""
PIECE = struct.Struct(">III")
"""What a stripe's content starts with: its parcel's length, and its own offset and length."""

_HEADER = struct.Struct(">BHI")
_PADDING = bytes(12 - _HEADER.size)
OVERHEAD_BYTES = _HEADER.size + HEADING.size + 16


def group_of(ticket: Ticket) -> str:
    number = int.from_bytes(derive(ticket, "multicast group")[:4]) % (254 * 256)
    return f"239.255.{1 + number // 256}.{number % 256}"


def unwrap(low_bits: int, near: int) -> int:
    """The number that is closest to `near` and ends in these 16 bits."""
    return near + ((low_bits - near + 0x8000) & 0xFFFF) - 0x8000


class Counters(NamedTuple):
    """A process has one pair, whatever coordinators it meets."""

    data: Iterator[int]
    marks: Iterator[int]

    @classmethod
    def fresh(cls) -> "Counters":
        return cls(count(1), count(MARK + 1))


class DatagramSealer:
    def __init__(self, ticket: Ticket, epoch: bytes, slot: int, tenure: int) -> None:
        self._cipher = ChaCha20Poly1305(derive(ticket, "datagram key", epoch))
        self._slot, self._tenure = slot, tenure
        self._senders: dict[int, tuple[int, ReplayWindow, ReplayWindow]] = {}

    def seal(self, counter: int, plaintext: bytes) -> bytes:
        header = _HEADER.pack(self._slot, self._tenure, counter)
        return header + self._cipher.encrypt(header + _PADDING, plaintext, None)

    def open(self, datagram: bytes) -> tuple[int, int, int, bytes] | None:
        """Slot, tenure, counter and plaintext; or None for this peer's own."""
        if len(datagram) <= OVERHEAD_BYTES:
            raise RejectedError("truncated")
        if len(datagram) > MAX_DATAGRAM_BYTES:
            raise RejectedError("oversized")
        slot, tenure, counter = _HEADER.unpack_from(datagram)
        if slot == self._slot and tenure == self._tenure:
            return None
        nonce, sealed = datagram[: _HEADER.size] + _PADDING, datagram[_HEADER.size :]
        try:
            plaintext = self._cipher.decrypt(nonce, sealed, None)
        except InvalidTag:
            raise RejectedError("forged") from None
        sender = self._senders.get(slot)
        if not sender or tenure > sender[0]:
            sender = self._senders[slot] = tenure, ReplayWindow(), ReplayWindow()
        if slot == self._slot or tenure < sender[0]:
            raise RejectedError("replayed")
        if not sender[1 + (counter >= MARK)].is_new(counter):
            raise RejectedError("replayed")
        return slot, tenure, counter, plaintext
