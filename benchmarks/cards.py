"""Writing a root image to block devices, beside udpcast. Exits 1 if a target is missed.

It needs what channel.py needs, loop devices, and the Debian packages e2fsprogs and zstd.
docs/performance.md says how to make the two images.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from rig import hosts
from rig.medium import Medium, medium
from rig.metering import MIB
from rig.processes import SWAPMEET, finish, hear, process
from rig.score import Score

from swapmeet.coordinator import Report

CARDS, MBIT = 8, 100


class Result(NamedTuple):
    seconds: float
    """From the sender's start until every receiver has exited, with its device synced."""
    carried_bytes: int
    peak_bytes: int = 0
    packets: int = 0

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.carried_bytes / 1e6:.3f} MB"


@contextmanager
def device(medium_file: Path) -> Iterator[Path]:
    path = subprocess.check_output(["losetup", "--find", "--show", medium_file], text=True).strip()
    try:
        yield Path(path)
    finally:
        hosts.run(f"losetup --detach {path}")


@contextmanager
def used_cards(count: int, size: int) -> Iterator[list[Path]]:
    """Full of other data, so that even an image's zeros have to be written. They are in memory,
    as each real card would have its own bus."""
    with tempfile.TemporaryDirectory(dir="/run") as folder, ExitStack() as stack:
        (media := [Path(folder, str(number)) for number in range(count)])[0].write_bytes(
            os.urandom(size + MIB)
        )
        for other in media[1:]:
            shutil.copy(media[0], other)
        yield [stack.enter_context(device(each)) for each in media]


def check(image: Path, copies: Sequence[Path]) -> None:
    for copy in copies:
        subprocess.run(["cmp", f"--bytes={image.stat().st_size}", image, copy], check=True)
        subprocess.run(["e2fsck", "-fn", copy], check=True, capture_output=True)


def by_swapmeet(image: Path, air: Medium, targets: Sequence[Sequence[object]]) -> Result:
    """Each of `targets` is a receiver's PATH and options."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        before, started, report = air.carried_bytes(), time.monotonic(), Path(folder, "report")
        words = "--peers", len(targets), "--multicast", "--report", report, "--quiet"
        sender = stack.enter_context(process(*SWAPMEET, "send", image, *words))
        receive = hear([sender])[0].split()[1:]
        receivers = [
            stack.enter_context(process(*host.prefix, *SWAPMEET, *receive, *target, "--quiet"))
            for host, target in zip(air.hosts, targets, strict=False)
        ]
        finish(receivers)
        seconds = time.monotonic() - started
        finish([sender])
        told = Report.load(report)
    check(image, [Path(str(target[0])) for target in targets])
    peak = max(peer.peak_memory_bytes for peer in told.peers.values())
    return Result(seconds, air.carried_bytes() - before, peak, told.sent_packets)


def by_udpcast(image: Path, air: Medium, cards: Sequence[Path], *, with_zstd: bool) -> Result:
    """It reads nothing back."""
    common = "--interface", "eth0", "--nokbd", "--file"
    packing, unpacking = (["--pipe", f"zstd -{flag}"] * with_zstd for flag in ("c", "dc"))
    with ExitStack() as stack:
        before, started = air.carried_bytes(), time.monotonic()
        receivers = [
            process(
                *host.prefix, "udp-receiver", *common, card, "--nosync", *unpacking, is_quiet=True
            )
            for host, card in zip(air.hosts, cards, strict=True)
        ]
        waiting = "--full-duplex", "--min-receivers", len(cards)
        sender = process("udp-sender", *common, image, *waiting, *packing, is_quiet=True)
        finish([stack.enter_context(each) for each in (sender, *receivers)])
        subprocess.run(["sync", *cards], check=True)
        seconds = time.monotonic() - started
    check(image, cards)
    return Result(seconds, air.carried_bytes() - before)


def flash(image: Path, air: Medium, score: Score) -> None:
    size = image.stat().st_size
    with used_cards(CARDS, size) as cards:
        ours = by_swapmeet(image, air, [(card, "--device") for card in cards])
    with used_cards(CARDS, size) as cards:
        plain = by_udpcast(image, air, cards, with_zstd=False)
    with used_cards(CARDS, size) as cards:
        packed = by_udpcast(image, air, cards, with_zstd=True)
    print(f"  swapmeet: {ours}; udpcast: {plain}; through zstd: {packed}")
    score.at_most("time over plain udpcast's", ours.seconds / plain.seconds, 0.5)
    score.at_most("bytes over plain udpcast's", ours.carried_bytes / plain.carried_bytes, 0.5)
    score.at_most("a peer's MB of memory", ours.peak_bytes / 1e6, 100)


def update(old: Path, new: Path, air: Medium, score: Score) -> None:
    with tempfile.TemporaryDirectory(dir="/run") as folder:
        of_file = by_swapmeet(new, air, [(shutil.copy(old, folder),)])
    with device(old) as running, used_cards(1, new.stat().st_size) as (spare,):
        of_slot = by_swapmeet(new, air, [(spare, "--device", "--reuse", running)])
    print(f"  updating a file: {of_file}; one slot from the other: {of_slot}")
    score.at_most("the slot's packets over the file's", of_slot.packets / of_file.packets, 1)
    ratio = of_slot.carried_bytes / of_file.carried_bytes
    score.at_most("the slot's bytes over the file's", ratio, 1)
    score.at_most("a peer's MB of memory", of_slot.peak_bytes / 1e6, 100)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("old", type=Path, help="an ext4 image")
    parser.add_argument("new", type=Path, help="its next version")
    given, score = parser.parse_args(), Score()
    hosts.isolate()
    with medium(CARDS, MBIT) as air:
        flash(given.new, air, score)
        update(given.old, given.new, air, score)
    return score.exit_status


if __name__ == "__main__":
    sys.exit(main())
