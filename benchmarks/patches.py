"""What a fleet's update costs, beside `rsync -z`. Exits 1 if a target is missed.

It needs what fleet.py needs, and rsync. docs/performance.md says how to make the versions.
"""

import argparse
import random
import shutil
import sys
import tempfile
from pathlib import Path

from rig import hosts
from rig.metering import MIB
from rig.processes import peak_megabytes, watching_workers
from rig.real_fleet import LOCAL, real_fleet
from rig.score import Score
from rig.sites import HUB, sites
from updates import by_rsync

from swapmeet.lab.copies import write_sample

LINK_MBIT, SITE_DEVICES, IMAGE_BYTES = 200, 8, 4096 * MIB


def crossings(old: Path, new: Path, count: int, devices: int) -> list[int]:
    """For each site. With several, the last device's release is damaged before the update."""
    with sites(count, devices, LINK_MBIT) as places:
        everyone = [host for site in places for host in site.hosts]
        with real_fleet(HUB, everyone) as fleet:
            fleet.publish(old)
            if count > 1:
                _damage(fleet.current(len(everyone) - 1))
            before = [site.crossed_bytes() for site in places]
            seconds = fleet.publish(new)
            crossed = [site.crossed_bytes() - n for site, n in zip(places, before, strict=True)]
            status = fleet.status()
    told = ", ".join(f"{site.crossed_bytes:,}" for site in status.sites.values())
    patched = status.releases[0].patched
    print(f"  {patched} of {len(everyone)} patched in {seconds:.0f} s; the status counts {told}")
    return crossed


def _damage(release: Path) -> None:
    """Sixteen places in the largest file."""
    files = [path for path in (release, *release.rglob("*")) if path.is_file()]
    with (largest := max(files, key=lambda path: path.lstat().st_size)).open("r+b") as file:
        for place in range(16):
            file.seek(largest.stat().st_size * place // 16)
            file.write(b"damage")


def update(given: argparse.Namespace, score: Score) -> None:
    theirs, (ours,) = by_rsync(given.old, given.new), crossings(given.old, given.new, 1, 1)
    score.at_most(
        f"{ours:,} bytes for a device, over rsync's {theirs:,}", ours / theirs, given.target
    )
    if given.sites:
        shared = crossings(given.old, given.new, 2, SITE_DEVICES)
        for what, crossed in zip(("a site", "one with a damaged base"), shared, strict=True):
            score.at_most(
                f"copies that cross to {what}, at {crossed:,} bytes", crossed / ours, 1.25
            )


def memory(_: argparse.Namespace, score: Score) -> None:
    """The peak of each whole process, over both releases. A device's worker is added to it."""
    with tempfile.TemporaryDirectory() as folder, real_fleet(LOCAL.address, [LOCAL]) as fleet:
        write_sample(image := Path(folder, "image"), IMAGE_BYTES, seed=0)
        fleet.publish(image)
        _change(image)
        with watching_workers(fleet.devices[0].pid) as peaks:
            fleet.publish(image)
        score.at_least("devices that were patched", fleet.status().releases[0].patched, 1)
        device, worker = peak_megabytes(fleet.devices[0].pid), max(peaks)
        score.at_most(f"MB to apply, of which {worker:.0f} are the worker's", device + worker, 120)
        score.at_most("MB to make", peak_megabytes(fleet.hub.pid), 400)


def _change(image: Path) -> None:
    """A tenth of it moves by a few bytes, and is edited in every page."""
    rng = random.Random(0)
    with image.open("r+b") as file:
        for start in range(0, IMAGE_BYTES - MIB, 10 * MIB):
            file.seek(start + 3)
            stretch = bytearray(file.read(MIB))
            stretch[::2048] = rng.randbytes(MIB // 2048)
            file.seek(start)
            file.write(stretch)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    cases = parser.add_subparsers(required=True)
    cases.add_parser("memory", help="for an image of 4 GiB").set_defaults(case=memory)
    (case := cases.add_parser("update", help="of a file or a folder")).set_defaults(case=update)
    case.add_argument("old", type=Path)
    case.add_argument("new", type=Path)
    case.add_argument("target", type=float, help="the share of rsync's bytes to stay within")
    case.add_argument("--sites", action="store_true", help="also send it to two sites of 8")
    given, score = parser.parse_args(), Score()
    if not shutil.which("rsync"):
        parser.error("needs the Debian package rsync")
    given.case(given, score)
    return score.exit_status


if __name__ == "__main__":
    hosts.isolate()
    sys.exit(main())
