"""One look for every figure, and the way from a figure to bytes."""

import io
import logging
import warnings
from collections.abc import Callable
from typing import Any

from matplotlib import style
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from rich.cells import cell_len

from ...protocol.base.text import printable

log = logging.getLogger(__name__)

INK, GREY, PALE = "#1f2933", "#7b8794", "#cbd2d9"
# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
COLOURS = (BLUE, ORANGE, GREEN, RED, "#cc79a7", "#56b4e9", INK, GREY)

_LABEL_CELLS = 20  # A Chinese or Japanese character takes two.
_NOT_IN_XML: dict[int, str] = dict.fromkeys((0xFFFE, 0xFFFF), "\N{REPLACEMENT CHARACTER}")
_UNDATED = {
    "png": {"Software": "swapmeet"},
    "pdf": {"Creator": "swapmeet", "CreationDate": None},
    "svg": dict.fromkeys(("Creator", "Date", "Format", "Type")),
}
_STYLE: dict[str, Any] = {
    "text.parse_math": False,  # A name with dollar signs is only a name.
    "svg.fonttype": "none",  # Text stays text, and a browser finds fonts for any script.
    "pdf.fonttype": 42,  # Publishers refuse the default, Type 3.
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "font.size": 8.5,
    "savefig.dpi": 150,
    "figure.constrained_layout.h_pad": 0.07,
    "figure.constrained_layout.w_pad": 0.07,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "grid.color": "#e4e7eb",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "legend.handlelength": 1.4,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.2,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
}


def render(
    draw: Callable[[Figure], object], inches: tuple[float, float], kind: str, salt: str = ""
) -> bytes:
    """A `png`, `pdf` or `svg` whose bytes depend on neither the date nor the user's matplotlibrc.

    SVGs that share a page need different salts, which keep their ids apart.
    """
    content = io.BytesIO()
    settings = _STYLE | {"svg.hashsalt": salt}
    with style.context(["default", settings]), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure = Figure(inches, layout="constrained")
        draw(figure)
        figure.savefig(content, format=kind, metadata=_UNDATED[kind])
    for message in dict.fromkeys(_explain(str(warning.message), kind) for warning in caught):
        if message:
            log.warning("%s", message)
    return content.getvalue()


def _explain(warning: str, kind: str) -> str | None:
    if "missing from" not in warning:
        return warning
    return None if kind == "svg" else "the font lacks some characters; .html and .svg show them all"


def label(text: str) -> str:
    """A user's text, short enough for an axis. Names tend to differ at their ends."""
    text = printable(text).translate(_NOT_IN_XML)
    shorter = (f"{text[: half - 1]}…{text[-half:]}" for half in range(_LABEL_CELLS // 2, 1, -1))
    return next(each for each in (text, *shorter) if cell_len(each) <= _LABEL_CELLS)


def swatch(colour: str, **look: Any) -> Line2D:
    """A legend's sample of a line or a marker."""
    return Line2D([], [], color=colour, **look)
