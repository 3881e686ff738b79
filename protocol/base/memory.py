"""Steering glibc's allocator. With another C library, these do nothing."""

import asyncio
import ctypes
import gc
import sys
import time
from contextlib import suppress

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEPT_BYTES = 16 << 20
_LARGEST_REUSED_BYTES = 4 << 20  # A repair decodes this much of a generation at once.
_LEAST_RETURNED_BYTES = 512 << 10
_PAUSE_PER_RELEASE = 100


def reuse_buffers() -> None:
    """By default each large buffer goes back to the system, and the next then pays a page fault
    for every 4 KiB. This binds the whole process, so it is for the command line, not the library.
    """
    _call("mallopt", _M_MMAP_THRESHOLD, _LARGEST_REUSED_BYTES)
    _call("mallopt", _M_TRIM_THRESHOLD, _KEPT_BYTES)


def return_buffers() -> None:
    """The opposite, for work that has few large buffers. Those that were kept go back now."""
    _call("mallopt", _M_MMAP_THRESHOLD, _LEAST_RETURNED_BYTES)
    _call("mallopt", _M_TRIM_THRESHOLD, _LEAST_RETURNED_BYTES)
    _call("malloc_trim", 0)


class _Releases:
    """Each walks the whole heap, so those of many devices in one process are taken together."""

    def __init__(self) -> None:
        self._allowed_at = self._planned_at = 0.0

    def request(self) -> None:
        if (now := time.monotonic()) >= self._allowed_at:
            self._release()
        elif now >= self._planned_at:
            self._planned_at = self._allowed_at
            asyncio.get_running_loop().call_later(self._allowed_at - now, self._release)

    def _release(self) -> None:
        started = time.monotonic()
        gc.collect()
        _call("malloc_trim", 0)
        self._allowed_at = (now := time.monotonic()) + _PAUSE_PER_RELEASE * (now - started)


_releases = _Releases()


def release_free_memory() -> None:
    """For a process that will be idle after an exchange. Call it in the event loop."""
    _releases.request()


def _call(function: str, *arguments: int) -> None:
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            getattr(ctypes.CDLL(None), function)(*arguments)
