"""100 and 1,000 real devices on a cluster of three brokers. Exits 1 if a target is missed.

It needs what fleet.py needs, the Debian packages nats-server and rabbitmq-server, and 6 GB of
memory. Every party runs on this machine, so the times are mostly those of its CPU. Two cores are
too few for RabbitMQ and 1,000 devices.
"""

import os
import random
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil
from rig import hosts
from rig.cluster import LOGIN, cluster
from rig.processes import (
    SEVERAL_DEVICES,
    SWAPMEET,
    TIMEOUT_SECONDS,
    finish,
    peak_megabytes,
    process,
)
from rig.score import Score, run_cases

SIZES = 100, 1000
PROCESSES = 20
"""For either size, so that both get the same share of a busy machine."""
RELEASE_BYTES, CHANGED_BYTES = 512 << 10, 32 << 10
IDLE_SECONDS, LINK_MBIT = 60, 1000


@dataclass
class Rig:
    folder: Path
    hub: psutil.Process
    devices: list[Path]

    def publish(self, content: bytes) -> None:
        """Returns once every device runs it, also any that the hub took to be offline."""
        (file := self.folder / "release").write_bytes(content)
        access = "--invite-file", self.folder / "hub/invite", "--key", self.folder / "key"
        with process(*SWAPMEET, "fleet", "publish", file, *access, "--wait") as run:
            finish([run])
        for copy in (device / "current" for device in self.devices):
            _wait_until(lambda c=copy: c.exists() and c.read_bytes() == content, f"an exact {copy}")

    def measure(self, what: str, action: Callable[[], None]) -> float:
        """Prints what it cost, and returns its seconds."""
        before = self._readings()
        action()
        changes = (late - early for early, late in zip(before, self._readings(), strict=True))
        seconds, hub_cpu, all_cpu, *counts = changes
        links = ("to devices", "from devices", "to the hub", "from the hub", "between nodes")
        traffic = ", ".join(f"{n / 1e6:.2f} {link}" for n, link in zip(counts, links, strict=True))
        print(f"    {what}: {seconds:.1f} s, at a load of {os.getloadavg()[0]:.0f}")
        print(f"      CPU seconds: {hub_cpu:.2f} of the hub, {all_cpu:.1f} with devices and nodes")
        print(f"      MB: {traffic}")
        return seconds

    def _readings(self) -> list[float]:
        """The bytes are the kernel's counts at the switch, with their headers."""
        ports = psutil.net_io_counters(pernic=True)
        devices, hub = ports["hub"], ports["port5"]
        counts = [devices.bytes_recv, devices.bytes_sent, hub.bytes_sent, hub.bytes_recv]
        from_nodes = sum(ports[f"port{n}"].bytes_recv for n in (2, 3, 4))
        between_nodes = from_nodes - devices.bytes_recv - hub.bytes_sent
        parties = psutil.Process().children(recursive=True)
        cpu = [sum(sum(each.cpu_times()[:2]) for each in some) for some in ([self.hub], parties)]
        return [time.monotonic(), *cpu, *counts, between_nodes]


@contextmanager
def fleet(broker: str, count: int) -> Iterator[Rig]:
    """Real devices do not share a disk, so theirs are in memory."""
    with ExitStack() as stack:
        *nodes, host = stack.enter_context(hosts.network(4, LINK_MBIT, LINK_MBIT)).hosts
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        disks = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/run")))
        flags = stack.enter_context(cluster(broker, nodes, folder))
        log = stack.enter_context((folder / "log").open("a"))

        def start(*command: object) -> int:
            words = [str(word) for word in command]
            child = subprocess.Popen(words, stdout=log, stderr=log, start_new_session=True)
            stack.enter_context(child)
            stack.callback(child.kill)
            return child.pid

        def said(text: str) -> int:
            return (folder / "log").read_text().count(text)

        subprocess.run(["ssh-keygen", "-qt", "ed25519", "-N", "", "-f", folder / "key"], check=True)
        words = "hub", folder / "hub", "--signer", folder / "key.pub", *flags
        hub = psutil.Process(start(*host.prefix, *SWAPMEET, "fleet", *words))
        _wait_until(lambda: said("the hub is running"), "the hub")
        devices = [disks / f"pi{number}" for number in range(count)]
        for first in range(PROCESSES):
            start(*SEVERAL_DEVICES, folder / "hub/invite", *devices[first::PROCESSES])
        _wait_until(lambda: said("has joined") == count, "every device to join")
        yield Rig(folder, hub, devices)


def _wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"timed out waiting for {what}")
        time.sleep(0.1)


def _run(broker: str, count: int) -> tuple[float, float, float]:
    """The seconds of the first release and of its update, and the hub's peak in MB."""
    rng = random.Random(0)
    first = rng.randbytes(RELEASE_BYTES)
    update = first[:CHANGED_BYTES] + rng.randbytes(CHANGED_BYTES) + first[2 * CHANGED_BYTES :]
    print(f"  {count:,} devices")
    with fleet(broker, count) as rig:
        first_seconds = rig.measure("the first release", lambda: rig.publish(first))
        update_seconds = rig.measure("its update", lambda: rig.publish(update))
        time.sleep(5)
        rig.measure("idle", lambda: time.sleep(IDLE_SECONDS))
        peak = peak_megabytes(rig.hub.pid)
        print(f"    every copy is exact; the hub's peak is {peak:.0f} MB")
        return first_seconds, update_seconds, peak


def _compare(score: Score, broker: str) -> None:
    small, large = (_run(broker, count) for count in SIZES)
    score.at_most("the first release's time, 1,000 over 100", large[0] / small[0], 12)
    score.at_most("the update's time, 1,000 over 100", large[1] / small[1], 12)
    score.at_most("the hub's peak in MB", large[2], 300)


def nats(score: Score) -> None:
    _compare(score, "nats")


def rabbitmq(score: Score) -> None:
    _compare(score, "rabbitmq")


if __name__ == "__main__":
    hosts.isolate()
    os.environ |= LOGIN
    sys.stdout.reconfigure(line_buffering=True)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    sys.exit(run_cases(__doc__, nats, rabbitmq))
