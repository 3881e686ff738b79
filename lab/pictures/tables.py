"""The page's tables, as HTML. Every cell is escaped here."""

from collections.abc import Iterable, Sequence
from html import escape

from ...coordinator.report import PeerReport, ProcessReport, Report
from ...protocol.base.text import printable
from ...protocol.base.units import format_size
from .wording import parts_of, share_of_bound

_NONE = "–"


def as_text(text: str) -> str:
    return escape(printable(text))


def totals_table(report: Report) -> str:
    cost = "Σ weight · R^exponent" if report.objective == "cost" else "Σ R ln R"
    optimum = "no plan exists" if report.optimal_cost is None else _cost(report.optimal_cost)
    if report.optimal_cost and report.complete:
        optimum += f" (the cost is {report.cost / report.optimal_cost:.3f} × this)"
    rows = [
        ("Published", format_size(report.published_bytes)),
        ("Of that, by multicast", format_size(report.multicast_bytes)),
        ("Delivered by the broker", format_size(report.delivered_bytes)),
        ("Carried by a shared channel", format_size(report.medium_bytes)),
        ("Gathering, to the first grant", _seconds(report.gather_seconds)),
        ("Exchange, to the last peer complete", _seconds(report.exchange_seconds)),
        ("Closing", _seconds(report.close_seconds)),
        (f"Cost, {cost}", _cost(report.cost)),
        ("Cost of the whole-file optimum", optimum),
    ]
    return _table("totals", [], rows)


def overhead_table(report: Report) -> str:
    def row(name: str, meaning: str, size: int) -> tuple[str, ...]:
        return name, meaning, f"{size:,}", share_of_bound(size, report) or _NONE

    rows = [row(*words, getattr(report.overhead, part)) for part, words in parts_of(report).items()]
    total = row("published", "", report.published_bytes)
    return _table("overhead", ("Part", "", "Bytes", "Of the bound"), rows, [total])


def peers_table(report: Report) -> str:
    columns = [_peer_cells(name, peer, report) for name, peer in report.peers.items()]
    coordinator = {"Peer": "coordinator"} | _process_cells(report.coordinator)
    head = list(columns[0] if columns else coordinator)
    rows = [list(cells.values()) for cells in columns]
    return _table("peers", head, rows, [[coordinator.get(column, "") for column in head]])


def _peer_cells(name: str, peer: PeerReport, report: Report) -> dict[str, str]:
    state = ("complete" if peer.complete else "incomplete") + ", faulty" * peer.faulty
    whole = next((max(time, 0) for time, rank in peer.ranks if rank >= report.blocks), None)
    cells = {
        "Peer": name,
        "File": state,
        "Sent": _count(peer.sent_packets),
        "Optimum": _count(peer.optimal_packets),
        "Capacity": _count(peer.capacity_packets),
    }
    if report.objective == "cost":
        cells["Cost"] = f"{peer.weight:g} R" + f"^{peer.exponent:g}" * (peer.exponent != 1)
    if report.multicast_bytes:
        cells["By multicast"] = f"{peer.multicast:.0%}"
    return cells | {
        "Scan": _seconds(peer.scan_seconds),
        "Full rank": _NONE if whole is None else _seconds(whole),
        "Finish": _seconds(peer.finish_seconds),
        **_process_cells(peer),
    }


def _process_cells(process: ProcessReport) -> dict[str, str]:
    """A CPU time or a memory of zero was not measured."""
    return {
        "Published": format_size(process.published_bytes),
        "Delivered": format_size(process.delivered_bytes),
        "CPU": _seconds(process.cpu_seconds) if process.cpu_seconds else _NONE,
        "Memory": format_size(process.peak_memory_bytes) if process.peak_memory_bytes else _NONE,
        "Refused": _count(sum(process.dropped_messages.values())),
    }


def _table(
    name: str,
    head: Sequence[str],
    body: Iterable[Sequence[str]],
    foot: Iterable[Sequence[str]] = (),
) -> str:
    def lines(rows: Iterable[Sequence[str]]) -> str:
        return "".join(
            f'<tr><th scope="row"><bdi>{as_text(first)}</bdi></th>'
            f"{''.join(f'<td>{as_text(cell)}</td>' for cell in rest)}</tr>\n"
            for first, *rest in rows
        )

    titles = "".join(f'<th scope="col">{as_text(title)}</th>' for title in head)
    return (
        f'<div class="scroll"><table id="{name}">'
        + f"<thead><tr>{titles}</tr></thead>" * bool(head)
        + f"\n<tbody>{lines(body)}</tbody><tfoot>{lines(foot)}</tfoot></table></div>"
    )


def _count(count: int | None) -> str:
    return _NONE if count is None else f"{count:,}"


def _seconds(seconds: float) -> str:
    return f"{seconds:,.2f} s"


def _cost(cost: float) -> str:
    return f"{cost:,.1f}" if 10 <= cost < 1e12 else f"{cost:.4g}"
