"""Options for multicast that Linux has, and that an emulator of it such as qemu may lack."""

import errno
import socket
import sys

_IP_MULTICAST_ALL = 49  # Python has no name for it.


def hear_only_own_groups(sock: socket.socket) -> None:
    """Linux would also hand it what any other socket has joined, on any interface."""
    if sys.platform == "linux":
        _try_to_set(sock, socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)


def send_from(sock: socket.socket, host: str) -> None:
    """By the interface that has this IPv4 address. The socket must not be bound yet."""
    if not _try_to_set(sock, socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(host)):
        sock.bind((host, 0))  # Linux takes the interface from the source address.


def send_by(sock: socket.socket, interface_number: bytes) -> None:
    """For IPv6. Without the option, Linux takes the interface from the group's zone."""
    _try_to_set(sock, socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, interface_number)


def _try_to_set(sock: socket.socket, level: int, option: int, value: int | bytes) -> bool:
    try:
        sock.setsockopt(level, option, value)
    except OSError as error:
        if error.errno != errno.ENOPROTOOPT or sys.platform != "linux":
            raise
        return False
    return True
