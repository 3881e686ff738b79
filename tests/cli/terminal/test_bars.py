"""Live bars, as a terminal shows them."""

import io

import pytest
from rich.console import Console
from rich.live import Live

from swapmeet.cli.terminal.bars import LiveBars
from swapmeet.cli.terminal.screen import Bar


@pytest.mark.parametrize("width", [60, 80, 200])
def test_only_the_details_are_cut_short(width):
    console = Console(file=io.StringIO(), width=width)
    LiveBars(live := Live(console=console)).show(
        [Bar("all 60", 1, "some figures, " * 9), Bar("shed-east-camera", 0.07, "waiting")]
    )
    console.print(live.get_renderable())
    first, second = (line.split() for line in console.file.getvalue().splitlines())
    assert first[:2] + first[3:5] == ["all", "60", "100%", "some"]
    assert [second[0], *second[-2:]] == ["shed-east-camera", "7%", "waiting"]
