"""Live progress bars. Imported only for a terminal, as Rich takes a while to load."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from ...protocol.base.text import printable
from .screen import Bar


class LiveBars:
    def __init__(self, live: Live) -> None:
        self._live = live

    def show(self, bars: list[Bar], note: str = "") -> None:
        room = max(self._live.console.height - 4, 1)
        hidden = len(bars) - room
        if hidden > 0:  # Those furthest behind are the ones to watch.
            bars = sorted(bars, key=lambda bar: bar.done)[:room]
            note = "; ".join(filter(None, [f"and {hidden} more", note]))
        # On a narrow terminal it is the details that give way.
        width = self._live.console.width
        table = Table.grid(padding=(0, 1), expand=True)
        table.add_column(no_wrap=True, max_width=width // 3)
        table.add_column(no_wrap=True)
        table.add_column(no_wrap=True, justify="right", width=len("100%"))
        table.add_column(no_wrap=True, ratio=1)
        for bar in bars:
            table.add_row(
                Text(printable(bar.label)),
                ProgressBar(1, bar.done, width=min(width // 8, 20)),
                Text(f"{int(100 * bar.done)}%"),
                Text(bar.detail, "dim"),
            )
        self._live.update(Group(table, Text(printable(note), "yellow")) if note else table)


@contextmanager
def live_bars() -> Iterator[LiveBars]:
    with Live(console=Console(stderr=True), refresh_per_second=8, redirect_stdout=False) as live:
        yield LiveBars(live)
