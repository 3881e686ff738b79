"""What this process has cost the machine, for the report."""

import sys
import time

from .records import Usage


def measure(usage: Usage) -> None:
    usage.cpu_seconds = time.process_time()
    usage.peak_memory_bytes = _peak_memory_bytes()


def _peak_memory_bytes() -> int:
    if sys.platform == "win32":
        return 0  # Not measured: the standard library has no call for it there.
    if sys.platform == "linux":  # Here `ru_maxrss` would include the parent's size at the fork.
        try:
            with open("/proc/self/status", "rb") as status:  # noqa: PTH123
                return int(status.read().split(b"VmHWM:")[1].split()[0]) * 1024
        except (OSError, IndexError):
            return 0
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024
