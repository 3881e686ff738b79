"""Child processes that are spoken to in lines, and are ended when their block is left."""

import re
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

SWAPMEET = (sys.executable, "-P", "-m", "swapmeet.cli")
SEVERAL = (sys.executable, "-P", Path(__file__).with_name("several_peers.py"))
SEVERAL_DEVICES = (sys.executable, "-P", Path(__file__).with_name("several_devices.py"))
TIMEOUT_SECONDS = 600

Process = subprocess.Popen[str]


@contextmanager
def process(*command: object, is_quiet: bool = False) -> Iterator[Process]:
    words, pipe = [str(word) for word in command], subprocess.PIPE
    output = subprocess.DEVNULL if is_quiet else pipe
    with subprocess.Popen(
        words, stdin=pipe, stdout=output, stderr=subprocess.STDOUT, text=True
    ) as child:
        try:
            yield child
        finally:
            child.kill()


def hear(processes: Sequence[Process]) -> list[str]:
    return [each.stdout.readline().strip() for each in processes]


def ask(processes: Sequence[Process], lines: Sequence[str]) -> list[str]:
    for each, line in zip(processes, lines, strict=True):
        print(line, file=each.stdin, flush=True)
    return hear(processes)


def finish(processes: Sequence[Process]) -> None:
    for each in processes:
        output, _ = each.communicate(timeout=TIMEOUT_SECONDS)
        if each.returncode:
            sys.exit(f"{' '.join(each.args)} failed:\n{output}")


def peak_megabytes(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+) kB", status)[0]) * 1024 / 1e6


@contextmanager
def watching_workers(pid: int) -> Iterator[list[float]]:
    """Collects the peak megabytes of its children, which may have ended by the end of the block."""
    peaks, is_over = list[float](), threading.Event()

    def watch() -> None:
        while not is_over.wait(0.5):
            with suppress(OSError, IndexError):
                peaks.extend(peak_megabytes(each.pid) for each in psutil.Process(pid).children())

    (thread := threading.Thread(target=watch)).start()
    try:
        yield peaks
    finally:
        is_over.set()
        thread.join()
