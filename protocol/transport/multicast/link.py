"""The UDP socket. Datagrams are read and sent in batches, since a turn of the loop costs more."""

import asyncio
import errno
import logging
import socket
import struct
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress

from ..interface import Arrival, Frame
from ..local_addresses import LocalAddress
from . import batches
from .datagrams import IP_AND_UDP_BYTES, MAX_DATAGRAM_BYTES, PORT
from .socket_options import hear_only_own_groups, send_from

log = logging.getLogger(__name__)

_RECEIVE_BUFFER_BYTES = 4 << 20  # A wish, which the system cuts to its own limit.
_SO_MEMINFO, _MEMINFO = 55, struct.Struct("=II")  # Linux's: the bytes queued, and the limit.
_MAX_BATCH = 1024
_BUFFERED_BYTES = 2304  # What Linux counts for a full datagram.
_LEAST_GOOD_BATCH = 48  # A quarter of what its stock buffer holds.
_LEAST_GATHER_SECONDS = 0.001
_FULL_QUEUE = (errno.EAGAIN, errno.EWOULDBLOCK, errno.ENOBUFS)


def _fullness_of(sock: socket.socket) -> float:
    if sys.platform == "linux":
        with suppress(OSError, struct.error):
            info = sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
            queued_bytes, most_bytes = _MEMINFO.unpack(info)
            return min(queued_bytes / most_bytes, 1.0)
    return 0.0


class MulticastLink:
    """A `GroupLink`. It has no socket until it is attached."""

    def __init__(
        self,
        received: Callable[[Sequence[Arrival]], None],
        choose: Callable[[int, Sequence[str]], LocalAddress | None],
        log_level: int,
    ) -> None:
        """`choose` gives the interface to use, from the arguments of `attach`."""
        self.problem: str | None = "not attached"
        self.subscribed: frozenset[str] = frozenset()
        self.datagram_bytes, self.subnet = MAX_DATAGRAM_BYTES, ""
        self.fullness, self.gather_seconds, self.good_batch = 0.0, 0.0, _LEAST_GOOD_BATCH
        self._received, self._choose, self._log_level = received, choose, log_level
        self._loop = asyncio.get_running_loop()
        self._socket: socket.socket | None = None
        self._outlet: socket.socket | None = None
        self._group, self._membership = "", b""
        self._unsent: tuple[bytes, ...] = ()
        self._send, self._read_at = batches.send, 0.0
        self._timers: dict[str, asyncio.TimerHandle] = {}
        self._attachment: object = None
        self._warnings: set[str] = set()

    @property
    def is_idle(self) -> bool:
        return self.problem is None and not self._unsent

    def attach(self, group: str, ttl: int, subnets: Sequence[str]) -> None:
        own = self._choose(ttl, subnets)
        if (group, ttl, own) == self._attachment and not self.problem:
            return
        self.close()
        self._attachment = group, ttl, own
        if not own:
            self._fail("cannot multicast without an IPv4 address")
            return
        log.debug("multicasting on %s (%s)", own.interface, own.host)
        self._group, self.subnet = group, own.subnet
        self._membership = socket.inet_aton(group) + socket.inet_aton(own.host)
        self.datagram_bytes = min(max(own.mtu, 576) - IP_AND_UDP_BYTES, MAX_DATAGRAM_BYTES)
        try:
            self._outlet = out = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
            out.setblocking(False)
            send_from(out, own.host)
            out.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
            out.connect((group, PORT))
            self._send = batches.send_segmented if batches.can_segment(out) else batches.send
            self._socket = sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
            sock.setblocking(False)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            with suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER_BYTES)
            held = sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // _BUFFERED_BYTES
            self.good_batch = max(held // 4, _LEAST_GOOD_BATCH)
            hear_only_own_groups(sock)
            batches.stamp_arrivals(sock)
            sock.bind(("" if sys.platform == "win32" else group, PORT))
        except OSError as error:
            self._fail(f"cannot open UDP port {PORT} on {own.interface}: {error.strerror}")
        else:
            self.problem = None
            self._listen()

    def want(self, filters: frozenset[str]) -> None:
        """The only filter is the group's address."""
        if self._socket and bool(filters) != bool(self.subscribed):
            change = socket.IP_ADD_MEMBERSHIP if filters else socket.IP_DROP_MEMBERSHIP
            try:
                self._socket.setsockopt(socket.IPPROTO_IP, change, self._membership)
            except OSError as error:
                self._fail(f"cannot join the group {self._group}: {error.strerror}")
            else:
                self.subscribed = filters

    def send(self, frames: Sequence[Frame]) -> None:
        was_idle = not self._unsent
        self._unsent += tuple(datagram for _, datagram in frames)
        if was_idle:
            self._write()

    def close(self) -> None:
        for timer in self._timers.values():
            timer.cancel()
        if self._socket:
            self._loop.remove_reader(self._socket.fileno())
            self._socket.close()
        if self._outlet:
            self._outlet.close()
        self._socket = self._outlet = None
        self._unsent, self.subscribed, self.problem = (), frozenset(), "not attached"

    def _fail(self, problem: str) -> None:
        self.close()
        self.problem = problem
        self._warn(problem)

    def _warn(self, problem: str) -> None:
        if problem not in self._warnings:
            self._warnings.add(problem)
            log.log(self._log_level, "%s; using the broker instead", problem)

    def _write(self) -> None:
        try:
            while self._unsent and self._outlet:
                self._unsent = self._unsent[self._send(self._outlet, self._unsent) :]
        except OSError as error:
            if error.errno in _FULL_QUEUE:
                self._timers["write"] = self._loop.call_later(0.001, self._write)
                return
            if self._send is batches.send_segmented:  # Not every interface allows it.
                self._send = batches.send
                self._write()
                return
            self._unsent = ()  # Lost like any others; receivers will cease to hear this peer.
            self._warn(f"cannot multicast: {error.strerror}")

    def _listen(self) -> None:
        if self._socket:
            self._loop.add_reader(self._socket.fileno(), self._read)

    def _read(self) -> None:
        assert self._socket
        datagrams, self.fullness = list[Arrival](), _fullness_of(self._socket)
        is_drained = False
        while len(datagrams) < _MAX_BATCH and not is_drained:
            datagrams += (batch := batches.receive(self._socket, MAX_DATAGRAM_BYTES + 1))
            is_drained = len(batch) < batches.MOST_DATAGRAMS
        self._received(datagrams)
        if is_drained and self._socket:
            self._gather(self._socket, len(datagrams))

    def _gather(self, sock: socket.socket, count: int) -> None:
        """Wait for about as long as a good batch takes to come."""
        now = self._loop.time()
        seconds = self.good_batch * (now - self._read_at) / (count or 1)
        seconds, self._read_at = min(seconds, self.gather_seconds), now
        if seconds >= _LEAST_GATHER_SECONDS:
            self._loop.remove_reader(sock.fileno())
            self._timers["read"] = self._loop.call_later(seconds, self._listen)
