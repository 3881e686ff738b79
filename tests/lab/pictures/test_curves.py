from pathlib import Path

import pytest
from matplotlib.axes import Axes

from swapmeet.lab.pictures import plot_sweep
from swapmeet.lab.sweep import load_rows

STORED = Path(__file__).parents[2] / "fixtures/formats-1/sweep.csv"


def test_points_are_means_of_complete_runs_with_error_bars(monkeypatch):
    drawn, errorbar = [], Axes.errorbar
    monkeypatch.setattr(
        Axes, "errorbar", lambda *given, **look: drawn.append(given) or errorbar(*given, **look)
    )
    picture = plot_sweep(load_rows(STORED), "svg").decode()
    _, _, means, margins = drawn[2]  # The weighted cost: 36.5 and 41, then 28.5 and 21.
    assert means.tolist() == [38.75, 24.75]
    assert margins == pytest.approx([12.706 * 2.25, 12.706 * 3.75], rel=1e-3)
    assert "Measured on real processes" in picture
    assert "Left out: 4 of 8 runs" in picture
