"""A sweep's results as curves with error bars.

One axis of the grid runs along x. Others become the lines of a panel while the colours last, and
the rest become rows of panels. Each column of panels is one measure.
"""

import logging
import textwrap
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...protocol.base.units import format_size
from ...protocol.errors import InputError
from ..sweep.estimates import CONFIDENCE, estimate
from ..sweep.grid import AXES, TERMS, describe, show_value
from ..sweep.rows import Row
from .canvas import COLOURS, label, render, swatch

log = logging.getLogger(__name__)

Measure = Callable[[Row], float | None]
Key = tuple[Any, ...]

_NUMERIC = ("peers", "loss", "block_size", "generation_size")
_MARKERS = "osD^vPX*"
_MOST_ROWS = 16
_PANEL_INCHES = (3.0, 2.4)
_CHARACTERS_PER_INCH = 16


def plot_sweep(rows: Sequence[Row], kind: str, along: str | None = None) -> bytes:
    """A `png`, `pdf` or `svg`. `along` names the x axis; by default the longest numeric one."""
    if not rows:
        raise InputError("the sweep has no runs to plot")
    plot = _Plot.of(rows, along)
    if len(facets := _grouped(rows, plot.facets)) > _MOST_ROWS:
        log.warning("the plot shows %d of %d rows of panels", _MOST_ROWS, len(facets))
    shown, measures = list(facets.items())[:_MOST_ROWS], _measures(rows[0])
    width, height = _PANEL_INCHES[0] * len(measures), _PANEL_INCHES[1] * len(shown)
    caption = textwrap.wrap(_caption(rows, len(facets)), int(_CHARACTERS_PER_INCH * width))

    def draw(figure: Figure) -> None:
        panels = figure.subplots(len(shown), len(measures), squeeze=False, sharey="col")
        for line, (key, members) in zip(panels, shown, strict=True):
            for axes, (name, measure) in zip(line, measures.items(), strict=True):
                plot.draw(axes, members, measure)
                axes.set_ylabel(name)
            line[0].set_title(_name(plot.facets, key))
        for axes in panels[0]:  # A wide interval can reach below zero, which no measure does.
            low, high = axes.get_ylim()
            axes.set_ylim(max(low, -0.03 * high), high)
        if plot.series:
            samples = [swatch(**look) for look in plot.looks.values()]
            names = [_name(plot.series, key) for key in plot.looks]
            columns = max(int(_CHARACTERS_PER_INCH * width) // (max(map(len, names)) + 10), 1)
            figure.legend(samples, names, loc="outside upper center", ncols=columns)
        figure.supxlabel("\n".join(caption), x=0.01, ha="left", fontsize=7.5)

    return render(draw, (width, height + 0.5 + 0.13 * len(caption)), kind)


@dataclass
class _Plot:
    along: str
    series: list[str]
    facets: list[str]
    places: dict[Any, float]
    """Where each value of `along` is on the x axis."""
    looks: dict[Key, dict[str, Any]]

    @classmethod
    def of(cls, rows: Sequence[Row], along: str | None) -> "_Plot":
        values = {axis: list(dict.fromkeys(getattr(row, axis) for row in rows)) for axis in AXES}
        varied = [axis for axis in AXES if len(values[axis]) > 1]
        along = along or max(varied or AXES[:1], key=lambda a: (a in _NUMERIC, len(values[a])))
        series, facets = [], []
        for axis in (axis for axis in reversed(varied) if axis != along):
            fits = len(_grouped(rows, [axis, *series])) <= len(COLOURS)
            (series if fits else facets).insert(0, axis)
        looks = {
            key: {"colour": colour, "marker": marker, "markersize": 4}
            for key, colour, marker in zip(_grouped(rows, series), COLOURS, _MARKERS, strict=False)
        }
        return cls(along, series, facets, _places(along, values[along]), looks)

    def draw(self, axes: Axes, rows: Sequence[Row], measure: Measure) -> None:
        places, is_numeric = list(self.places.values()), self.along in _NUMERIC
        gap = min(np.diff(places), default=1.0)
        lines = _grouped([r for r in rows if r.complete and measure(r) is not None], self.series)
        for number, (key, look) in enumerate(self.looks.items()):
            estimates = {
                self.places[value]: estimate((run.seed, measure(run) or 0) for run in runs)
                for (value,), runs in _grouped(lines.get(key, []), [self.along]).items()
            }
            if not estimates:
                continue
            xs = sorted(estimates)
            means, margins = np.transpose([estimates[x] for x in xs])
            # Side by side, so that one error bar does not hide another.
            nudge = (number - (len(self.looks) - 1) / 2) * gap * (0.035 if is_numeric else 0.09)
            axes.errorbar(
                np.add(xs, nudge),
                means,
                margins,
                color=look["colour"],
                marker=look["marker"],
                markersize=look["markersize"],
                linestyle="-" if is_numeric else "",
                elinewidth=0.8,
                capsize=2,
            )
        names = [label(show_value(self.along, value)) for value in self.places]
        is_crowded = len(names) * (max(map(len, names)) + 1) > 36
        axes.set_xticks(places, names, **{"rotation": 40, "ha": "right"} if is_crowded else {})
        axes.set(xlim=(places[0] - gap / 2, places[-1] + gap / 2))
        axes.set_xlabel(self.along.replace("_", " "))
        axes.grid(axis="y")
        if not lines:
            axes.text(0.5, 0.5, "no values", ha="center", transform=axes.transAxes)


def _places(axis: str, values: list[Any]) -> dict[Any, float]:
    """Numbers go on a linear or a logarithmic scale, whichever keeps them further apart."""
    if axis not in _NUMERIC or len(values) == 1:
        return {value: float(place) for place, value in enumerate(values)}
    values = sorted(values)
    scales = [np.array(values, float), *([np.log(values)] if values[0] > 0 else [])]
    best = max(scales, key=lambda scale: np.diff(scale).min() / np.ptp(scale))
    return dict(zip(values, best.tolist(), strict=True))


def _measures(sample: Row) -> dict[str, Measure]:
    measures: dict[str, Measure] = {
        "packets sent ÷ bound": lambda row: _ratio(row.sent_packets, row.bound_packets),
        "bytes published ÷ bound": lambda row: _ratio(row.published_bytes, row.bound_bytes),
    }
    if sample.weight or sample.exponent:
        measures["weighted cost"] = lambda row: row.weighted_cost
    else:
        measures["busiest peer's packets"] = lambda row: row.busiest_peer_packets
    if sample.mode == "processes":
        measures["seconds to exchange"] = lambda row: row.exchange_seconds
    return measures


def _caption(rows: Sequence[Row], facets: int) -> str:
    first = rows[0]
    fixed = [axis for axis in AXES if len({getattr(row, axis) for row in rows}) == 1]
    fixed += [term for term in TERMS if getattr(first, term)]
    source = "Simulated" if first.mode == "simulator" else "Measured on real processes"
    file = f"{format_size(first.size)}{', coded holdings' * first.coded}"
    settings = _name(fixed, tuple(getattr(first, name) for name in fixed))
    seeds, repeats = len({row.seed for row in rows}), len({row.repeat for row in rows})
    samples = f"{seeds} seeds" if seeds > 1 else f"{repeats} repeats of one seed"
    counts = {len(runs) for runs in _grouped([row for row in rows if row.complete], AXES).values()}
    samples = samples if counts == {seeds * repeats} else f"up to {samples}"
    sentences = [
        f"{source}: {', '.join(filter(None, [file, settings]))}.",
        f"Means with {CONFIDENCE:.0%} confidence intervals over {samples}."
        if seeds * repeats > 1
        else "One run for each point.",
    ]
    if incomplete := sum(not row.complete for row in rows):
        sentences.append(f"Left out: {incomplete} of {len(rows)} runs, which did not complete.")
    if facets > _MOST_ROWS:
        sentences.append(f"Only {_MOST_ROWS} of {facets} rows of panels are shown.")
    return " ".join(sentences)


def _grouped(rows: Sequence[Row], axes: Sequence[str]) -> dict[Key, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(getattr(row, axis) for axis in axes)].append(row)
    return groups


def _name(axes: Sequence[str], key: Key) -> str:
    values = [label(value) if isinstance(value, str) else value for value in key]
    return describe(dict(zip(axes, values, strict=True)))


def _ratio(value: int, bound: int) -> float | None:
    return value / bound if bound else None
