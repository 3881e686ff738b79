"""What the channel's frames were, by a packet socket behind its queue."""

import json
import socket
import subprocess
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

_ALL_PROTOCOLS = 3
_SO_RCVBUFFORCE = 33
_BUFFER_BYTES = 1 << 28  # It is read only at the end, so as to take no time from the exchange.
_ARP, _IPV4 = b"\x08\x06", b"\x08\x00"
_PROTOCOLS = {socket.IPPROTO_IGMP: "IGMP", socket.IPPROTO_TCP: "TCP", socket.IPPROTO_UDP: "UDP"}


@dataclass
class Census:
    bytes: Counter[str] = field(default_factory=Counter)
    """By protocol."""
    dropped_frames: int = 0
    """By the queue, and so not among those bytes."""


@contextmanager
def census() -> Iterator[Census]:
    taken, dropped_before = Census(), _dropped_frames()
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as tap:
        tap.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
        tap.bind(("air", _ALL_PROTOCOLS))
        yield taken
        with suppress(BlockingIOError):
            while frame := tap.recv(1 << 16, socket.MSG_DONTWAIT):
                if frame[12:14] == _ARP:
                    taken.bytes["ARP"] += len(frame)
                elif frame[12:14] == _IPV4:
                    taken.bytes[_PROTOCOLS.get(frame[23], "other")] += len(frame)
    taken.dropped_frames = _dropped_frames() - dropped_before


def _dropped_frames() -> int:
    shown = subprocess.check_output(["tc", "-s", "-j", "qdisc", "show", "dev", "air"])
    return json.loads(shown)[0]["drops"]
