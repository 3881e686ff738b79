"""One exchange by multicast on a shared channel, counted by the channel."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from swapmeet.coordinator import CoordinatorOptions, ExchangeProgress, Report
from swapmeet.lab.copies import write_sample

from .contenders import PATTERN, exchange
from .medium import Medium, medium

MIB = 1 << 20
MBIT = 40


@dataclass
class Run:
    report: Report
    carried_bytes: int
    mbit: float
    """While data flows."""

    @property
    def ratio(self) -> float:
        return self.carried_bytes / (self.report.bound_packets * self.report.block_size)

    @property
    def reported_bytes(self) -> int:
        """The coordinator is on the broker's host, so only its multicast crosses the channel."""
        report, own = self.report, self.report.coordinator
        local_bytes = own.published_bytes - own.multicast_bytes + own.delivered_bytes
        return report.medium_bytes + report.header_bytes - report.unheard_bytes - local_bytes

    @property
    def error(self) -> float:
        return abs(self.reported_bytes / self.carried_bytes - 1)

    @property
    def seconds(self) -> float:
        return self.report.exchange_seconds


@contextmanager
def setting(
    mib: int, peers: int = 8, mbit: int = MBIT, losses: Sequence[float] = (0,)
) -> Iterator[tuple[Path, Medium]]:
    """`losses` are of the last hosts; the first of them serves for all before."""
    print(f"\n{peers} peers, {mib} MiB, {mbit} Mbit/s, loss {losses}")
    with tempfile.TemporaryDirectory() as folder, medium(peers, mbit) as air:
        write_sample(file := Path(folder, "sample.bin"), mib * MIB, seed=0)
        for host, loss in zip(
            air.hosts, [*losses[:1] * (peers - len(losses)), *losses], strict=True
        ):
            air.lose(host, loss)
        yield file, air


def ours(
    file: Path,
    air: Medium,
    pattern: str = PATTERN,
    *,
    multicast: bool = True,
    midway: Callable[[], None] | None = None,
    per_host: int = 1,
) -> Run:
    pending = [midway] if midway else []

    def watch(progress: ExchangeProgress) -> None:
        if (
            pending
            and progress.members
            and min(m.rank for m in progress.members) > 0.2 * progress.blocks
        ):
            pending.pop()()

    with air.metered() as flow:
        options = CoordinatorOptions(multicast=multicast)
        report = exchange(file, air, options, pattern, watch, per_host=per_host)
    run = Run(report, flow.bytes, flow.bytes_per_second / 125_000)
    print(
        f"  swapmeet{' --multicast' * multicast}: {run.ratio:.3f} x bound, {run.seconds:.2f} s; "
        f"its own count is {run.reported_bytes / run.carried_bytes:.4f} of the channel's"
    )
    return run
