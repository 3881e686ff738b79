"""Telling systemd that a service has started, and that its event loop still turns."""

import asyncio
import os
import socket
import sys
from contextlib import suppress

_PINGS_PER_PERIOD = 4


def notify(state: str) -> None:
    """Outside a service of `Type=notify`, it does nothing."""
    if sys.platform == "linux" and (path := os.environ.get("NOTIFY_SOCKET")):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.setblocking(False)
            manager.sendto(state.encode(), "\0" + path[1:] if path.startswith("@") else path)


def report_ready() -> None:
    notify("READY=1")
    if (period := os.environ.get("WATCHDOG_USEC", "")).isdecimal() and int(period):
        _ping(int(period) / 1e6 / _PINGS_PER_PERIOD)


def _ping(seconds: float) -> None:
    notify("WATCHDOG=1")
    asyncio.get_running_loop().call_later(seconds, _ping, seconds)
