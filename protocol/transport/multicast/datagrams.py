"""The layout of a datagram, and its sealing. docs/protocol.md has both.

One key serves an epoch. The header is the nonce: the coordinator gives no two runs of a peer one
incarnation, and a run never repeats a counter.
"""

import struct
from collections.abc import Iterable
from functools import partial
from itertools import compress
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from ...wire.nonces import FIRST_HEARTBEAT
from ...wire.records import Traffic
from ...wire.sealing import ReplayWindow
from ...wire.ticket import Ticket, derive
from ..interface import Arrival, Lane
from . import batches

PORT = 41883
MAX_DATAGRAM_BYTES = 1472
IP_AND_UDP_BYTES = 28
WIRE_BYTES = IP_AND_UDP_BYTES + 14
"""What a datagram takes on Ethernet beyond its own bytes."""
TICKS_PER_SECOND = 4000

HEADING = struct.Struct(">HBBHH")
"""Stripe, index, originals, wave, tick. In a heartbeat: next stripe, 0, 0, oldest stripe, tick."""
HEARTBEAT_BODY = struct.Struct(">I")
"""The latest counter of data."""
PIECE = struct.Struct(">III")
"""What a stripe's content starts with: its batch's length, and its own offset and length."""

_HEADER = struct.Struct(">BHI")
_SENDER = struct.Struct(">BH")
_INDEX_AT = 2
_PADDING = bytes(12 - _HEADER.size)
OVERHEAD_BYTES = _HEADER.size + HEADING.size + 16
HEARTBEAT_BYTES = OVERHEAD_BYTES + HEARTBEAT_BODY.size


def group_of(ticket: Ticket, lane: Lane = Lane.DATA) -> str:
    """Control has the address after that of data."""
    number = int.from_bytes(derive(ticket, "multicast group")[:4]) + (lane == Lane.CONTROL)
    high, low = divmod(number % (254 * 256), 256)
    return f"239.255.{1 + high}.{low}"


def unwrap(low_bits: int, near: int) -> int:
    """The number that is closest to `near` and ends in these 16 bits."""
    return near + ((low_bits - near + 0x8000) & 0xFFFF) - 0x8000


class Burst(NamedTuple):
    """Datagrams of one stripe, or a heartbeat, in the order that one sender sent them."""

    slot: int
    incarnation: int
    counter: int
    """Of the last."""
    stripe: int
    originals: int
    wave: int
    tick: int
    age: float | None
    """Like the tick, of the first, which has waited least."""
    symbols: dict[int, bytes]
    size: int
    """Of each datagram."""
    last_age: float | None
    counters: list[int]


class DatagramSealer:
    def __init__(
        self, ticket: Ticket, epoch: bytes, slot: int, incarnation: int, lane: Lane = Lane.DATA
    ) -> None:
        purpose = "datagram key" if lane == Lane.DATA else "control datagram key"
        self._cipher = ChaCha20Poly1305(derive(ticket, purpose, epoch))
        self._slot, self._header = slot, partial(_HEADER.pack, slot, incarnation)
        self._own = _SENDER.pack(slot, incarnation)
        self._senders: dict[int, tuple[int, ReplayWindow, ReplayWindow]] = {}

    def seal(self, counter: int, plaintext: bytes) -> bytes:
        return self.seal_all([counter], [plaintext])[0]

    def seal_all(self, counters: Iterable[int], plaintexts: Iterable[bytes]) -> list[bytes]:
        encrypt, headers = self._cipher.encrypt, map(self._header, counters)
        return [
            header + encrypt(header + _PADDING, plaintext, None)
            for header, plaintext in zip(headers, plaintexts, strict=True)
        ]

    def open(self, datagrams: Iterable[Arrival], traffic: Traffic) -> list[Burst]:
        """All that is authentic, new and another peer's. The rest is counted."""
        sizes = OVERHEAD_BYTES + 1, MAX_DATAGRAM_BYTES
        groups, truncated, oversized, forged = batches.unseal(
            tuple(datagrams), self._cipher.decrypt, InvalidTag, self._own, sizes
        )
        traffic.truncated += truncated
        traffic.oversized += oversized
        traffic.forged += forged
        bursts = (self._admit(key, group, traffic) for key, group in groups.items())
        return [burst for burst in bursts if burst]

    def _admit(self, key: bytes, group: batches.Group, traffic: Traffic) -> Burst | None:
        (slot, incarnation), (counters, plaintexts, ages) = _SENDER.unpack_from(key), group
        sender, is_data = self._senders.get(slot), counters[-1] < FIRST_HEARTBEAT
        if not sender or incarnation > sender[0]:
            sender = self._senders[slot] = incarnation, ReplayWindow(), ReplayWindow()
        window = sender[1] if is_data else sender[2]
        is_current = slot != self._slot and incarnation == sender[0]
        if not (is_current and window.are_next(counters)):
            fresh = [is_current and window.is_new(each) for each in counters]
            traffic.replayed += fresh.count(False)
            counters = list(compress(counters, fresh))
            plaintexts = list(compress(plaintexts, fresh))
            ages = list(compress(ages, fresh))
        if not counters:
            return None
        stripe, _, originals, wave, tick = HEADING.unpack_from(first := plaintexts[0])
        size, start = OVERHEAD_BYTES + len(first) - HEADING.size, HEADING.size
        if originals and is_data:
            counter, symbols = max(counters), {each[_INDEX_AT]: each[start:] for each in plaintexts}
        elif not originals and len(first) == start + HEARTBEAT_BODY.size:
            (counter,), symbols = HEARTBEAT_BODY.unpack_from(first, start), {}
        else:
            traffic.malformed += len(counters)
            return None
        heading = stripe, originals, wave, tick
        return Burst(
            slot, incarnation, counter, *heading, ages[0], symbols, size, ages[-1], counters
        )
