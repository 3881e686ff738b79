"""Multicast on one shared channel, beside libtorrent, UFTP and udpcast. Exits 1 on a missed target.

Bytes are Ethernet bytes by the channel's own counter, from the coordinator's start to its end.
Needs root, and the Debian packages ethtool, iproute2, nftables, udpcast and uftp.
"""

import argparse
import sys
from contextlib import ExitStack
from statistics import median

from rig import hosts
from rig.broadcasters import by_udpcast, by_uftp
from rig.census import census
from rig.contenders import PATTERN, by_libtorrent
from rig.metering import MBIT, MIB, ours, setting
from rig.processes import hear, process
from rig.score import Score

TCP_SECONDS = 4
SINK = """import socket
client = socket.create_server(("", 5001)); print(flush=True); client = client.accept()[0]
import time; total, end = 0, time.monotonic() + {seconds}
while time.monotonic() < end: total += len(client.recv(1 << 16))
print(total, flush=True)"""
TAP = """import socket
server = socket.create_connection(("{address}", 5001))
while True: server.sendall(bytes(1 << 16))"""


def mesh(score: Score) -> None:
    for loss, most in ((0, 1.12), (0.05, 1.25), (0.2, 1.55)):
        with setting(64, losses=[loss]) as (file, air):
            run = ours(file, air)
            score.at_most("channel / bound", run.ratio, most)
            memory = max(peer.peak_memory_bytes for peer in run.report.peers.values())
            score.at_most("a peer's MB of memory", memory / 1e6, 150)


def beside_libtorrent(score: Score) -> None:
    with setting(64) as (file, air):
        run, before = ours(file, air), air.carried_bytes()
        theirs = by_libtorrent(file, air).exchange_seconds
        ratio = run.ratio * (air.carried_bytes() - before) / run.carried_bytes
        print(f"  libtorrent: {ratio:.3f} x bound, {theirs:.2f} s")
        score.at_least("times faster", theirs / run.seconds, 5.5)


def use(score: Score) -> None:
    for mbit in (10, 40, 100):
        with setting(64 if mbit < 100 else 128, mbit=mbit) as (file, air):
            run = ours(file, air)
            score.at_least("share in use", run.mbit / mbit, 0.8)


def one_source(score: Score) -> None:
    with setting(16, 9, losses=[0.05]) as (file, air):
        run = ours(file, air, "source")
        rivals = {
            "UFTP, rate set": by_uftp(file, air, round(MBIT * 950)),
            "UFTP, own rate": by_uftp(file, air),
            "udpcast": by_udpcast(file, air),
        }
    for name, rival in rivals.items():
        print(f"  {name}: {rival.uploaded_bytes / (16 * MIB):.3f} x bound, {rival.seconds:.2f} s")
    by_hand, *at_own_rate = rivals.values()
    fewest = min(rival.uploaded_bytes for rival in rivals.values())
    score.at_most("bytes over the fewest", run.carried_bytes / fewest, 1)
    score.at_least("times faster", min(rival.seconds for rival in at_own_rate) / run.seconds, 1.5)
    score.at_most("time over UFTP's, set by hand", run.seconds / by_hand.seconds, 1.1)


def crowd(score: Score) -> None:
    for pattern, mib, source in ((PATTERN, 64, 0), ("source", 16, 1)):
        ratios = []
        for receivers in (8, 32):
            with setting(mib, receivers + source, losses=[0.05]) as (file, air):
                ratios.append(ours(file, air, pattern).ratio)
        score.at_most(f"{pattern}: bytes for 32 over those for 8", ratios[1] / ratios[0], 1.1)


def hard_of_hearing(score: Score) -> None:
    for loss in (1, 0.6):
        with setting(16, 9, losses=[0, loss]) as (file, air):
            score.at_most("channel / bound", ours(file, air, "source").ratio, 3.5)
    with setting(16, 9) as (file, air):
        run = ours(file, air, "source", midway=lambda: air.lose(air.hosts[-1], 1))
        score.at_most("with one going deaf", run.ratio, 3.5)


def unheard(score: Score) -> None:
    with setting(16, losses=[1]) as (file, air):
        ratio = ours(file, air).ratio / ours(file, air, multicast=False).ratio
        score.at_most("bytes over plain MQTT's", ratio, 1.05)


def small(score: Score) -> None:
    with setting(1) as (file, air):
        score.at_most("channel / bound", median(ours(file, air).ratio for _ in range(3)), 1.4)


def counted(score: Score) -> None:
    for mib, mbit, loss in ((1, MBIT, 0), (64, MBIT, 0), (64, 10, 0), (64, MBIT, 0.2)):
        with setting(mib, mbit=mbit, losses=[loss]) as (file, air), census() as frames:
            run = ours(file, air)
        print("  carried:", ", ".join(f"{n} bytes of {kind}" for kind, n in frames.bytes.items()))
        print(f"  {frames.dropped_frames} frames dropped; {run.report.unheard_bytes} bytes unheard")
        score.at_most("the report's error", run.error, 0.01)


def fairness(score: Score) -> None:
    shares = [_share_of_tcp() for _ in range(5)]
    print("  a TCP flow's shares:", ", ".join(f"{share:.2f}" for share in shares))
    score.at_least("the worst", min(shares), 0.3)


def _share_of_tcp() -> float:
    with setting(48, 9) as (file, air), ExitStack() as stack:
        near, far = air.hosts[-2:]
        python = (sys.executable, "-c")
        sink = stack.enter_context(process(*far.prefix, *python, SINK.format(seconds=TCP_SECONDS)))
        hear([sink])
        tap = (*near.prefix, *python, TAP.format(address=far.address))
        ours(file, air, "source", midway=lambda: stack.enter_context(process(*tap)) and None)
        return int(hear([sink])[0]) / TCP_SECONDS / (MBIT * 125_000)


def gigabit(score: Score) -> None:
    with setting(256, 2, mbit=1000) as (file, air):
        run, theirs = ours(file, air, "source"), by_udpcast(file, air).seconds
        print(f"  {run.mbit:.0f} Mbit/s; udpcast takes {theirs:.2f} s")
        score.at_most("time over udpcast's", run.seconds / theirs, 1.2)


def main() -> int:
    every = (
        mesh,
        beside_libtorrent,
        use,
        one_source,
        crowd,
        hard_of_hearing,
        unheard,
        small,
        counted,
        fairness,
        gigabit,
    )
    cases = {case.__name__: case for case in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=cases, nargs="+", help="run these cases")
    arguments, score = parser.parse_args(), Score()
    hosts.isolate()
    for name in arguments.only or cases:
        cases[name](score)
    return score.exit_status


if __name__ == "__main__":
    sys.exit(main())
