"""A fleet of real processes. Exits 1 if a target is missed.

It needs what channel.py needs, and ssh-keygen. For one core, run it under `taskset --cpu-list 0`.
"""

import asyncio
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import psutil
from rig import hosts
from rig.medium import medium
from rig.metering import MBIT, MIB
from rig.processes import SWAPMEET, Process, finish, hear, process
from rig.real_fleet import LOCAL, RealFleet, real_fleet
from rig.score import Score, run_cases

from swapmeet.fleet import Invite, open_fleet
from swapmeet.lab.copies import write_sample

DEVICES, RELEASE_BYTES, IDLE_SECONDS = 8, 16 * MIB, 60


def _release(rig: RealFleet, seed: int, size: int = RELEASE_BYTES) -> Path:
    write_sample(file := rig.folder / "release", size, seed=seed)
    os.utime(file, (0, 0))
    return file


def idle(score: Score) -> None:
    """After it has taken a release."""
    with medium(1, MBIT) as air, real_fleet(air.hub, air.hosts) as rig:
        rig.publish(_release(rig, 0))
        time.sleep(5)
        device = psutil.Process(rig.devices[0].pid)
        before = air.carried_bytes(), _cpu_seconds(device)
        time.sleep(IDLE_SECONDS)
        score.at_most("bytes a second", (air.carried_bytes() - before[0]) / IDLE_SECONDS, 50)
        share = (_cpu_seconds(device) - before[1]) / IDLE_SECONDS
        score.at_most("percent of a core", 100 * share, 0.1)
        family = [device, *device.children(recursive=True)]
        score.at_most("MB", sum(each.memory_info().rss for each in family) / 1e6, 60)


def _cpu_seconds(device: psutil.Process) -> float:
    """Finer than the clock ticks that psutil gives."""
    threads = Path(f"/proc/{device.pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def speed(score: Score) -> None:
    with real_fleet(LOCAL.address, [LOCAL] * DEVICES) as rig:
        turns = [(rig.publish(file := _release(rig, seed)), _send(file)) for seed in range(3)]
    ours, plain = map(median, zip(*turns, strict=True))
    score.at_most(f"publish, {ours:.2f} s, over send, {plain:.2f} s", ours / plain, 1.5)


def _send(file: Path) -> float:
    """From starting `send` until the receivers, started once it has printed its code, end."""
    started = time.monotonic()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        words = "send", file, "--peers", DEVICES, "--listen", "127.0.0.1:0", "--quiet"
        sender = stack.enter_context(process(*SWAPMEET, *words))
        _, line = hear([sender, sender])
        *_, code, flag, address = line.split()
        copies = (Path(folder, str(number)) for number in range(DEVICES))
        receivers = (process(*SWAPMEET, "receive", code, copy, flag, address) for copy in copies)
        finish(list(map(stack.enter_context, receivers)))
        return time.monotonic() - started


def channel(score: Score) -> None:
    with medium(DEVICES + 1, MBIT) as air, real_fleet(air.hub, air.hosts[1:], "--multicast") as rig:
        before = air.carried_bytes()
        rig.publish(_release(rig, 0), air.hosts[0])
        ratio = (air.carried_bytes() - before) / (2 * RELEASE_BYTES)
        score.at_most("bytes over one copy in and one out", ratio, 1.15)


def growth(score: Score) -> None:
    async def publish(rig: RealFleet, seeds: range) -> None:
        async with open_fleet(Invite.load(rig.folder / "hub/invite"), rig.folder / "key") as opened:
            for seed in seeds:
                await opened.wait(await opened.publish(_release(rig, seed, MIB // 4)))

    with real_fleet(LOCAL.address, [LOCAL] * 2) as rig:
        footprints = []
        for seeds in (range(20), range(20, 200)):
            asyncio.run(publish(rig, seeds))
            time.sleep(2)
            parties = {"hub": rig.hub, "pi0": rig.devices[0]}
            footprints.append(dict(_footprint(rig.folder, parties)))
    for what, early in footprints[0].items():
        late = footprints[1][what]
        score.at_most(f"{what}: {late:,} after 200 over {early:,} after 20", late / early, 1.1)


def _footprint(folder: Path, parties: dict[str, Process]) -> Iterator[tuple[str, int]]:
    for name, party in parties.items():
        family = [parent := psutil.Process(party.pid), *parent.children()]
        yield f"{name}'s memory", sum(each.memory_info().rss for each in family)
        yield f"{name}'s descriptors", sum(each.num_fds() for each in family)
        yield f"{name}'s disk", sum(path.lstat().st_size for path in (folder / name).rglob("*"))


if __name__ == "__main__":
    hosts.isolate()
    sys.exit(run_cases(__doc__, idle, speed, channel, growth))
