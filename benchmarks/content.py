"""What folders and the rolling search cost. Exits 1 if a target is missed."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from blake3 import blake3
from rig.processes import SWAPMEET, finish, process
from rig.score import Score

from swapmeet.coordinator import Report
from swapmeet.lab import scatter
from swapmeet.lab.copies import write_sample
from swapmeet.protocol.content.rolling import RollingTable, rolling_bytes

KIB, MIB, MB = 1 << 10, 1 << 20, 10**6


def timed(work: Callable[[], object]) -> float:
    started = time.monotonic()
    work()
    return time.monotonic() - started


def exchange(source: Path, paths: Sequence[Path], program: Sequence[object] = SWAPMEET) -> None:
    """From the start of the processes, and so with the hashing of the source, to their end."""
    report, ticket = source.with_name("report"), source.with_name("ticket")
    ticket.unlink(missing_ok=True)
    commands = [("coordinator", source, "--peers", len(paths), "--report", report)]
    commands += [("peer", path, "--patience", 300) for path in paths]
    with ExitStack() as stack:
        joining = "--ticket-file", ticket, "--quiet"
        finish([stack.enter_context(process(*program, *words, *joining)) for words in commands])


def rolling(score: Score, _: str | None) -> None:
    """At every offset, with nothing skipped, for a table of 16,384 blocks of 64 KiB."""
    rng, blocks, block_size = np.random.default_rng(0), 1 << 14, 64 * KIB
    table = RollingTable(
        rng.bytes(blocks * rolling_bytes(blocks, block_size)), np.ones(blocks, bool), block_size
    )
    content = memoryview(rng.bytes(128 * MIB))

    def search() -> None:
        for start in range(0, len(content), 4 * block_size):
            table.first_candidate(content[start : start + 5 * block_size - 1])

    turns = [(timed(search), timed(lambda: blake3(content).digest())) for _ in range(5)]
    ours, hashing = (len(content) / MB / median(each) for each in zip(*turns, strict=True))
    score.at_least(f"{ours / hashing:.2f} of BLAKE3's speed; MB/s on one core", ours, 200)


def many(score: Score, _: str | None) -> None:
    """Files of up to 2 KiB, a hundred to a folder, from one peer to another that has none."""
    seconds, rng = [], np.random.default_rng(0)
    for count in (10_000, 100_000):
        with tempfile.TemporaryDirectory() as name:
            source, copy = Path(name, "source"), Path(name, "copy")
            for number in range(count):
                path = source / f"folder-{number // 100}" / f"file-{number}.txt"
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(rng.bytes(rng.integers(2 * KIB)))
                os.utime(path, (number, number))
            os.sync()
            seconds.append(timed(partial(exchange, source, [source, copy])))
            subprocess.run(["diff", "-r", source, copy], check=True)
            report = Report.load(source.with_name("report"))
        peak = max(each.peak_memory_bytes for each in (report.coordinator, *report.peers.values()))
        score.at_most(f"{count:,} files in {seconds[-1]:.1f} s; any peak in MB", peak / MB, 250)
    score.at_most("time for each file, many over few", seconds[1] / seconds[0] / 10, 1.25)


def plain(score: Score, before: str | None) -> None:
    if not before:
        print("  needs --before")
        return
    for pattern in ("source", "random:0.2"):
        turns = [[_repair(pattern, program) for program in ([before], SWAPMEET)] for _ in range(3)]
        then, now = map(median, zip(*turns, strict=True))
        score.at_most(f"{pattern}: {now:.2f} s over {then:.2f} s before", now / then, 1.05)


def _repair(pattern: str, program: Sequence[object]) -> float:
    """Three peers, and 256 MiB of random data."""
    with tempfile.TemporaryDirectory() as folder:
        write_sample(file := Path(folder, "sample"), 256 * MIB, seed=0)
        os.utime(file, (0, 0))
        paths = list(scatter(file, folder, 3, pattern=pattern)[1].values())
        os.sync()
        return timed(lambda: exchange(file, paths, program))


def main() -> int:
    cases = {case.__name__: case for case in (rolling, many, plain)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=cases, help="run one case")
    parser.add_argument("--before", metavar="PROGRAM", help="an earlier installation's swapmeet")
    arguments, score = parser.parse_args(), Score()
    for name in [arguments.only] if arguments.only else cases:
        print(name, flush=True)
        cases[name](score, arguments.before)
    return score.exit_status


if __name__ == "__main__":
    sys.exit(main())
