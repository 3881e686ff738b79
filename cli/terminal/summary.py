"""What is said when an exchange is over: tables of its figures, or a line for a sender."""

from collections.abc import Callable
from pathlib import Path

import click

from ...coordinator import Report
from ...protocol.base.limits import MIB
from ...protocol.base.text import printable
from ...protocol.base.units import format_size
from ...protocol.errors import IncompleteError, StoppedError
from ..arguments.outputs import check_output
from .receivers import count_receivers
from .speed import format_duration

Summary = Callable[[Report], None]

_NOTABLE_SAVING_BYTES = 16 * MIB
_MULTICAST_FAILED = "multicast carried no data; all of it went through the broker"


def conclude_unless_stopped(
    report: Report,
    path: Path | None,
    was_stopped: bool,
    can_resume: bool,
    summary: Summary | None = None,
) -> None:
    if was_stopped and not report.complete:
        save(report, path)
        raise StoppedError("stopped" + "; run the same command again to resume" * can_resume)
    conclude(report, path, summary)


def save(report: Report, path: Path | None) -> None:
    if path:
        check_output(path, "report")  # Something else may have been put there meanwhile.
        report.save(path)


def conclude(report: Report, path: Path | None, summary: Summary | None = None) -> None:
    """Print the summary, by default the tables, and save the report. Raises if it is incomplete."""
    try:
        (summary or _print_tables)(report)
    finally:
        save(report, path)
    if not report.complete:
        raise IncompleteError(report.reason)


def print_delivery(name: str, sender: str, expected: int, report: Report) -> None:
    """`name` is the content's, and `sender` is that of the peer that offered it."""
    receivers = [peer for each, peer in report.peers.items() if each != sender]
    served = sum(peer.complete for peer in receivers)
    who = count_receivers(expected := max(expected, len(receivers)))
    who = who if served == expected else f"{served} of {who}"
    parts = [f"{name} ({format_size(report.size)}) has reached {who}"]
    if report.complete and receivers and sender in report.peers:
        parts[0] += f" in {format_duration(report.exchange_seconds)}"
        parts.append(f"this machine sent {format_size(report.peers[sender].published_bytes)}")
    if report.multicast_bytes > report.control_bytes:  # Its heartbeats alone do not count.
        parts.append(f"{format_size(report.multicast_bytes)} went by multicast")
    click.echo(printable("; ".join(parts)))
    saving = report.multicast_would_save_bytes
    if _has_multicast_failed(report):
        click.echo(_MULTICAST_FAILED)
    elif len(receivers) > 1 and not report.multicast_bytes and saving >= _NOTABLE_SAVING_BYTES:
        click.echo(f"on this network, --multicast would have saved about {format_size(saving)}")


def _has_multicast_failed(report: Report) -> bool:
    """The coordinator's warning gives the cause, but --quiet hides that."""
    options = report.provenance.options if report.provenance else {}
    was_asked = options.get("multicast") or options.get("multicast_rate")
    has_carried = any(peer.multicast for peer in report.peers.values())
    return bool(was_asked and report.sent_packets and not has_carried)


def _print_tables(report: Report) -> None:
    peers = [("peer", "sent", "published", "delivered", "file")] + [
        (
            name,
            f"{peer.sent_packets:,}",
            format_size(peer.published_bytes),
            format_size(peer.delivered_bytes),
            "complete" if peer.complete else "incomplete",
        )
        for name, peer in report.peers.items()
    ]
    if report.multicast_bytes:
        shares = [f"{p.multicast:.0%}" if p.ranks[1:] else "-" for p in report.peers.values()]
        peers = [
            (*row[:-1], s, row[-1]) for row, s in zip(peers, ["multicast", *shares], strict=True)
        ]
    totals = [("", "packets", "x bound")] + [
        (
            label,
            f"{packets:,}",
            f"{packets / report.bound_packets:.3f}" if report.bound_packets else "-",
        )
        for label, packets in (
            ("bound", report.bound_packets),
            ("sent", report.sent_packets),
            ("uncoded broadcast", report.uncoded_packets),
            ("unicast", report.unicast_packets),
        )
    ]
    click.echo(f"{_table(peers)}\n\n{_table(totals)}\n")
    if report.objective == "cost" and report.optimal_cost is not None:
        click.echo(f"cost {report.cost:,g}, against an optimum of {report.optimal_cost:,g}")
    click.echo(
        f"{format_size(report.published_bytes)} published "
        f"({format_size(report.control_bytes)} of it control), "
        f"{format_size(report.delivered_bytes)} delivered, in {report.exchange_seconds:.2f} s"
    )
    if report.overhead.compression:
        click.echo(f"compression saved {format_size(-report.overhead.compression)}")
    if _has_multicast_failed(report):
        click.echo(_MULTICAST_FAILED)
    elif report.multicast_bytes:
        click.echo(
            f"{format_size(report.multicast_bytes)} of that went by multicast; "
            f"a shared channel carried {format_size(report.medium_bytes)}"
        )
    elif report.multicast_would_save_bytes:
        saving = format_size(report.multicast_would_save_bytes)
        click.echo(f"peers share a subnet, on which --multicast would have saved about {saving}")
    if report.agreement_bytes:
        click.echo(f"agreeing on the manifest took {format_size(report.agreement_bytes)}")
    if report.complete:
        saved_bytes = max(report.unicast_packets - report.sent_packets, 0) * report.block_size
        saving = (
            f"; sending to each in turn would have taken {format_size(saved_bytes)} more"
            * bool(saved_bytes)
        )
        seconds = format_duration(report.exchange_seconds)
        click.echo(f"every peer has all {format_size(report.size)}, after {seconds}{saving}")


def _table(rows: list[tuple[str, ...]]) -> str:
    from rich.cells import cell_len

    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        label
        + " " * (widths[0] - cell_len(label))
        + "".join(f"  {cell:>{width}}" for cell, width in zip(cells, widths[1:], strict=True))
        for label, *cells in rows
    )
