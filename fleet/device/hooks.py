"""Running `--activate` and `--check`, and saying in a few lines how one has failed."""

import asyncio
import mmap
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from ..limits import MAX_DETAIL_CHARACTERS
from ..releases.statements import Release
from .jobs import Hook

ASK_AGAIN = 75
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.5, 5.0
_LONGEST_POLL_SECONDS = 0.1
_SHUTDOWN_SECONDS = 2.0
_KEPT_OUTPUT_BYTES = 1 << 19
_COLOURS = re.compile(r"\x1b\[[0-9;:]*[mK]")
_TAIL_CHARACTERS = MAX_DETAIL_CHARACTERS - 100
_PRIVATE_VARIABLES = ("SWAPMEET_", "NOTIFY_SOCKET", "WATCHDOG_")
_UNMARKING_SHELL = 'rm -f -- "$1"; exec /bin/sh -c "$2"'


class Hooks:
    def __init__(
        self, commands: dict[Hook, str | None], timeout_seconds: float, home: Path
    ) -> None:
        self._commands, self._timeout_seconds = commands, timeout_seconds
        self._marker = home / "unstarted"

    def has(self, hook: Hook) -> bool:
        return bool(self._commands[hook])

    def mark_unstarted(self) -> None:
        """The command's own shell takes the mark away, so a kill just before it loses nothing."""
        with suppress(OSError):
            self._marker.write_text(_boot_id())

    def is_unstarted(self) -> bool:
        """After a reboot there is nothing left for `--activate` to do, begun or not."""
        with suppress(OSError, ValueError):
            return self._marker.read_text() == _boot_id() != ""
        return False

    async def run(self, hook: Hook, release: Release, path: Path) -> str:
        """Returns how it failed, or else nothing."""
        environment = {k: v for k, v in os.environ.items() if not k.startswith(_PRIVATE_VARIABLES)}
        environment |= {
            "RELEASE_PATH": str(path),
            "RELEASE_NUMBER": str(release.number),
            "RELEASE_LABEL": release.label,
        }
        deadline, pause = time.monotonic() + self._timeout_seconds, _FIRST_PAUSE_SECONDS
        while True:
            try:
                with self._output() as output:
                    status = await self._run_once(hook, environment, output, deadline)
                    tail = _tail_of(output)
            except OSError as error:
                return f"--{hook} could not be started: {error.strerror}"
            if status != ASK_AGAIN or time.monotonic() + pause > deadline:
                break
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
        if status in (-signal.SIGTERM, 128 + signal.SIGTERM):
            await asyncio.sleep(_SHUTDOWN_SECONDS)  # If the system is going down, we are next.
        return "" if status == 0 else f"--{hook} {self._describe(status)}{tail}"

    async def _run_once(
        self, hook: Hook, environment: dict[str, str], output: IO[bytes], deadline: float
    ) -> int | None:
        """None if it is overdue. What it has started in the background may stay."""
        assert sys.platform != "win32"
        process = subprocess.Popen(
            ["/bin/sh", "-c", _UNMARKING_SHELL, "sh", self._marker, self._commands[hook] or ":"],
            env={os.fsencode(name): _encoded(value) for name, value in environment.items()},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        poll_seconds, may_go_on = 0.002, hook == "activate"  # Half of that would never be mended.
        try:
            while (status := process.poll()) is None and time.monotonic() < deadline:
                await asyncio.sleep(poll_seconds := min(1.5 * poll_seconds, _LONGEST_POLL_SECONDS))
                _bound(output)
            may_go_on = False
            return status
        finally:
            if process.poll() is None and not may_go_on:
                with suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_LONGEST_POLL_SECONDS)

    def _describe(self, status: int | None) -> str:
        if status is None:
            return f"did not end within {self._timeout_seconds:g} s"
        if status == ASK_AGAIN:
            return f"still said to ask again after {self._timeout_seconds:g} s"
        return f"exited with {status}" if status > 0 else f"was ended by signal {-status}"

    @contextmanager
    def _output(self) -> Iterator[IO[bytes]]:
        """Not a pipe, which would kill a server that the command has started once it closed."""
        with ExitStack() as stack:
            for folder in (self._marker.parent, None):
                with suppress(OSError):
                    with tempfile.NamedTemporaryFile(dir=folder) as named:
                        file = stack.enter_context(Path(named.name).open("a+b", 0))
                    break
            else:
                file = stack.enter_context(Path(os.devnull).open("a+b", 0))
            yield file


def _encoded(value: str) -> bytes:
    try:
        return os.fsencode(value)
    except UnicodeEncodeError:  # A label, where the locale is not UTF-8.
        return value.encode()


def _bound(output: IO[bytes]) -> None:
    """By punching a hole. Truncating may lose what is being written, so it is the last resort."""
    assert sys.platform != "win32"
    status = os.fstat(file := output.fileno())
    if 512 * status.st_blocks <= 2 * _KEPT_OUTPUT_BYTES:
        return
    if sys.platform == "linux":
        with suppress(OSError, ValueError):
            start = os.lseek(file, 0, os.SEEK_DATA) // mmap.PAGESIZE * mmap.PAGESIZE
            if (length := status.st_size - _KEPT_OUTPUT_BYTES - start) >= mmap.PAGESIZE:
                with mmap.mmap(file, length, offset=start) as earlier:
                    earlier.madvise(mmap.MADV_REMOVE)
            return
    with suppress(OSError):
        tail = _last_bytes(output)
        output.truncate(0)
        output.write(tail)


def _last_bytes(output: IO[bytes]) -> bytes:
    assert sys.platform != "win32"
    count = 4 * _TAIL_CHARACTERS
    return os.pread(output.fileno(), count, max(os.fstat(output.fileno()).st_size - count, 0))


def _tail_of(output: IO[bytes]) -> str:
    text = _last_bytes(output).decode(errors="replace")
    text = _COLOURS.sub("", text).strip()[-_TAIL_CHARACTERS:]
    return f":\n{text}" if text else ""


def _boot_id() -> str:
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text()
    return ""
