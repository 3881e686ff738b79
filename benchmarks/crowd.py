"""Many real peers, with real sockets and files. Exits 1 if a target is missed.

All cases but `growth` are on the shared channel of channel.py, and need what that needs. For one
core, run it under `taskset --cpu-list 0`.
"""

import sys
import tempfile
import time
from pathlib import Path

from rig import hosts
from rig.broadcasters import by_uftp
from rig.contenders import PATTERN, exchange
from rig.metering import MBIT, MIB, ours, setting
from rig.score import Score, run_cases

from swapmeet.coordinator import CoordinatorOptions, ExchangeProgress, Report
from swapmeet.lab.copies import write_sample

LOSS = [0.02]
WAITING_SECONDS = 24


def on_loopback(peers: int) -> Report:
    """Of 4 MiB, by the broker. The clock starts when every process is up and idle."""
    with tempfile.TemporaryDirectory() as folder:
        write_sample(file := Path(folder, "sample"), 4 * MIB, seed=0)
        return exchange(
            file, hosts.Network("127.0.0.1", [hosts.Host("127.0.0.1")] * peers), block_size=1024
        )


def seconds_of(report: Report) -> float:
    return report.gather_seconds + report.exchange_seconds


def growth(score: Score) -> None:
    before, many, after = (seconds_of(on_loopback(peers)) for peers in (12, 96, 12))
    few = (before + after) / 2
    score.at_most(f"{many:.1f} s for 96 peers over {few:.1f} s for 12", many / few, 9)


def one_source(score: Score) -> None:
    with setting(16, 65, losses=LOSS) as (file, air):
        run, theirs = ours(file, air, "source"), by_uftp(file, air, round(MBIT * 950))
    print(f"  UFTP: {theirs.uploaded_bytes / (16 * MIB):.3f} x bound, {theirs.seconds:.2f} s")
    score.at_most("channel / bound", run.ratio, 1.2)
    score.at_most("time over UFTP's, set by hand", run.seconds / theirs.seconds, 1)
    score.at_most("the report's error", run.error, 0.01)


def repair(score: Score) -> None:
    with setting(64, 64, losses=LOSS) as (file, air):
        score.at_most("channel / bound", ours(file, air).ratio, 1.25)


def twice_as_many(score: Score) -> None:
    with setting(16, 129, losses=LOSS) as (file, air):
        score.at_most("channel / bound", ours(file, air, "source").ratio, 1.25)


def most(score: Score) -> None:
    for pattern, mib in (("source", 16), (PATTERN, 64)):
        with setting(mib, 8, losses=LOSS) as (file, air):
            print(f"  32 peers on each, {pattern}")
            score.at_most("channel / bound", ours(file, air, pattern, per_host=32).ratio, 1.35)


def waiting(score: Score) -> None:
    """All have scanned, and the coordinator expects one more."""
    with setting(1, 128, losses=LOSS) as (file, air):
        readings: list[tuple[float, int]] = []

        def watch(progress: ExchangeProgress) -> None:
            if sum(member.state == "waiting" for member in progress.members) == 128:
                readings.append((time.monotonic(), air.carried_bytes()))

        options = CoordinatorOptions(multicast=True, wait=2 * WAITING_SECONDS)
        exchange(file, air, options, progress=watch, absent=1)
    ended_at, after = readings[-1]
    began_at, before = next(each for each in readings if each[0] > ended_at - WAITING_SECONDS)
    score.at_most("kbit/s", (after - before) / (ended_at - began_at) / 125, 200)


if __name__ == "__main__":
    hosts.isolate()
    sys.exit(run_cases(__doc__, growth, one_source, repair, twice_as_many, most, waiting))
