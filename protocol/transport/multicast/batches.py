"""Reading, opening and sending datagrams several at a time: in C where it can be, or plainly."""

import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from itertools import takewhile

from ..interface import Arrival

MOST_DATAGRAMS = 64
_UDP_SEGMENT = 103
_MOST_SEGMENTS = 44  # Together they must fit the largest datagram.

Group = tuple[list[int], list[bytes], list[float | None]]
"""The counters, plaintexts and ages of one sender's datagrams of one stripe and size, or of a
heartbeat."""


def stamp_nothing(sock: socket.socket, /) -> None:
    """Have the system note when each datagram arrives, which Python has no portable way to."""


def receive_plainly(sock: socket.socket, length: int, /) -> list[Arrival]:
    """Those that are waiting, each cut to that length."""
    datagrams: list[Arrival] = []
    with suppress(OSError):
        while len(datagrams) < MOST_DATAGRAMS:
            datagrams.append((sock.recv(length), None))
    return datagrams


def send_plainly(sock: socket.socket, datagrams: tuple[bytes, ...], /) -> int:
    """Send at least the first, or raise `OSError`. Returns how many went."""
    sock.send(datagrams[0])
    return 1


def can_segment(sock: socket.socket) -> bool:
    """Whether the system can cut one message into datagrams, as Linux can from 4.18 on."""
    with suppress(OSError):
        return sys.platform == "linux" and sock.getsockopt(socket.SOL_UDP, _UDP_SEGMENT) >= 0
    return False


def send_segmented(sock: socket.socket, datagrams: tuple[bytes, ...], /) -> int:
    """As `send`, but those of one size pass through the system's layers together."""
    assert sys.platform == "linux"
    size = len(datagrams[0])
    alike = [*takewhile(lambda each: len(each) == size, datagrams[:_MOST_SEGMENTS])]
    if len(alike) == 1:
        return send_plainly(sock, datagrams)
    sock.sendmsg(alike, [(socket.SOL_UDP, _UDP_SEGMENT, size.to_bytes(2, sys.byteorder))])
    return len(alike)


def unseal_plainly(
    arrivals: tuple[Arrival, ...],
    decrypt: Callable[[bytes, bytes, None], bytes],
    invalid_tag: type[Exception],
    own: bytes,
    sizes: tuple[int, int],
    /,
) -> tuple[dict[bytes, Group], int, int, int]:
    """The groups, by keys that start with their sender, and how many datagrams were too short, too
    long and forged. Those that start with `own` are left out."""
    groups: dict[bytes, Group] = {}
    too_short = too_long = forged = 0
    for datagram, age in arrivals:
        too_short += len(datagram) < sizes[0]
        too_long += len(datagram) > sizes[1]
        if not sizes[0] <= len(datagram) <= sizes[1] or datagram.startswith(own):
            continue
        try:
            plain = decrypt((header := datagram[:7]) + bytes(5), datagram[7:], None)
        except invalid_tag:
            forged += 1
            continue
        key = (
            header[:3] + plain[:2] + len(plain).to_bytes(2) + b"\1" if plain[3] else header + b"\0"
        )
        counters, plaintexts, ages = groups.setdefault(key, ([], [], []))
        counters.append(int.from_bytes(header[3:]))
        plaintexts.append(plain)
        ages.append(age)
    return groups, too_short, too_long, forged


try:
    from ._batches import unseal  # pyright: ignore[reportMissingModuleSource]
except ImportError:
    unseal = unseal_plainly
try:
    from ._batches import receive, send, stamp_arrivals  # pyright: ignore[reportMissingModuleSource]
except ImportError:
    receive, send, stamp_arrivals = receive_plainly, send_plainly, stamp_nothing
