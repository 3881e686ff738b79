"""What `--web` costs, and how soon a page shows a change. Exits 1 if a target is missed.

It needs the Debian packages chromium and openssh-client. For one core, run it under
`taskset --cpu-list 0`.
"""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median

from playwright.sync_api import Browser, sync_playwright
from rig import hosts
from rig.processes import SEVERAL_DEVICES, SWAPMEET, Process, finish, hear, process
from rig.score import Score, run_cases

from swapmeet.coordinator import Report

PAGES, DEVICES, PROCESSES, CHANGES = 5, 1000, 4, 20
Watch = Callable[[str, ExitStack], None]
"""Opens one page, until the stack is closed."""


@contextmanager
def chromium() -> Iterator[Browser]:
    with sync_playwright() as playwright:
        program = shutil.which("chromium") or sys.exit("needs the Debian package chromium")
        yield playwright.chromium.launch(executable_path=program, args=["--disable-gpu"])


def _url_of(command: Process) -> str:
    return hear([command])[0].split()[-1]


def _swarm(watch: Watch | None, *options: object) -> Report:
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        os.sync()
        words = *options, "--report", (report := Path(folder, "report")), "--quiet"
        swarm = stack.enter_context(
            process(*SWAPMEET, "swarm", *words, *["--web", 0] * bool(watch))
        )
        if watch:
            url = _url_of(swarm)
            for _ in range(PAGES):
                watch(url, stack)
        finish([swarm])
        return Report.load(report)


def _compare(score: Score, watch: Watch, pairs: int, *options: object) -> None:
    """The two take turns at going first."""
    runs: dict[Watch | None, list[Report]] = {None: [], watch: []}
    for pair in range(pairs):
        for each in list(runs)[:: (-1) ** pair]:
            runs[each].append(_swarm(each, *options))
    plain, watched = ([r.exchange_seconds for r in each] for each in runs.values())
    cpu = [median(r.coordinator.cpu_seconds for r in each) for each in runs.values()]
    print(f"  without pages, {min(plain):.2f} to {max(plain):.2f} s")
    print(f"  the coordinator's CPU seconds: {cpu[0]:.3f} without, {cpu[1]:.3f} with")
    ratio = median(b / a for a, b in zip(plain, watched, strict=True))
    score.at_most(f"time with {PAGES} pages over without; the median of {pairs}", ratio, 1.03)


def streams(score: Score) -> None:
    """The CPUs are the limit, and the pages are as if on other machines: only read, not drawn."""

    def watch(url: str, stack: ExitStack) -> None:
        stream = stack.enter_context(urllib.request.urlopen(f"{url}events"))
        threading.Thread(target=stream.read).start()

    _compare(score, watch, 21, "--size", "256MiB")


def browsers(score: Score) -> None:
    """The uplinks are the limit, and Chromium draws the pages on the same cores."""
    with chromium() as browser:

        def watch(url: str, stack: ExitStack) -> None:
            stack.enter_context(browser.new_page()).goto(url)

        _compare(score, watch, 5, "--size", "256MiB", "--rate", "10Mbit/s")


def fleet(score: Score) -> None:
    """A change is a device that joins. The clock starts when the hub logs that."""
    with (
        tempfile.TemporaryDirectory(dir="/run") as name,
        chromium() as browser,
        ExitStack() as stack,
    ):
        folder = Path(name)
        subprocess.run(["ssh-keygen", "-qt", "ed25519", "-N", "", "-f", folder / "key"], check=True)
        words = folder / "hub", "--signer", folder / "key.pub", "--listen", "127.0.0.1:0"
        hub = stack.enter_context(process(*SWAPMEET, "fleet", "hub", *words, "--web", 0))
        url = _url_of(hub)

        def join(*groups: range) -> None:
            for numbers in groups:
                places = (folder / f"pi{number}" for number in numbers)
                command = *SEVERAL_DEVICES, folder / "hub/invite", *places
                stack.enter_context(process(*command, is_quiet=True))
            for _ in range(sum(map(len, groups))):
                while "has joined" not in hear([hub])[0]:
                    pass

        join(*(range(first, DEVICES, PROCESSES) for first in range(PROCESSES)))
        (page := browser.new_page()).goto(url)
        sizes = page.evaluate("performance.getEntries().map(each => each.transferSize ?? 0)")
        status_bytes = len(urllib.request.urlopen(f"{url}status.json").read())
        print(f"  the status of {DEVICES:,} devices has {status_bytes:,} bytes")
        score.at_most("kB of the page's own files", sum(sizes) / 1000, 150)
        delays = []
        for number in range(DEVICES, DEVICES + CHANGES):
            join(range(number, number + 1))
            started, shown = time.monotonic(), f"Fleet of {number + 1:,} devices"
            page.wait_for_function(
                "text => document.querySelector('h1').textContent === text", arg=shown
            )
            delays.append(time.monotonic() - started)
        score.at_most(f"seconds until a change shows; the worst of {CHANGES}", max(delays), 1)


if __name__ == "__main__":
    hosts.isolate()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    sys.exit(run_cases(__doc__, streams, browsers, fleet))
