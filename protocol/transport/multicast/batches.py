"""Reading and sending datagrams several at a time: in C on Linux, and plainly anywhere else."""

import socket
from contextlib import suppress

from ..interface import Arrival

MOST_DATAGRAMS = 64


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


try:
    from ._batches import receive, send, stamp_arrivals  # pyright: ignore[reportMissingModuleSource]
except ImportError:
    receive, send, stamp_arrivals = receive_plainly, send_plainly, stamp_nothing
