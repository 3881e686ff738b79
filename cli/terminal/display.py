"""Progress on standard error: live bars on a terminal, plain lines anywhere else."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

import click

from ...protocol.base.text import for_display
from ...protocol.coding import KERNEL

log = logging.getLogger("swapmeet")

_LINE_SECONDS = 2.0
_NOTE_DELAY_SECONDS = 0.7  # A wait shorter than this is not worth a line.


class Bar(NamedTuple):
    label: str
    done: float
    """From 0 to 1."""
    detail: str = ""


class Display(Protocol):
    def show(self, bars: list[Bar], note: str = "") -> None: ...


@contextmanager
def display(*, quiet: bool, verbose: bool, codes: bool = True) -> Iterator[Display]:
    """Also routes the library's log to standard error. `codes` says that the kernel matters."""
    handler = _Echo()
    log.addHandler(handler)
    log.setLevel(logging.ERROR if quiet else logging.DEBUG if verbose else logging.INFO)
    log.debug("coding with the %s kernel", KERNEL)
    if codes and KERNEL == "numpy":
        log.warning("coding on the slow NumPy fallback; install again with a C compiler present")
    try:
        if not quiet and sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
            from .bars import live_bars

            with live_bars() as bars:
                yield bars
        else:
            lines = _Lines()
            yield lines
            lines.flush()
    finally:
        log.removeHandler(handler)


def show_hashing(screen: Display) -> Callable[[int, int], None]:
    shown = -1

    def progress(done: int, size: int) -> None:
        nonlocal shown
        if (percent := 100 * done // size) != shown:
            shown = percent
            screen.show([Bar("hashing", done / size)])

    return progress


class _Echo(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(for_display(record.getMessage()), file=sys.stderr)


class _Lines:
    """Says only what has changed, and not often."""

    def __init__(self) -> None:
        self._bars: list[Bar] = []
        self._printed: set[Bar] = set()
        self._printed_at = time.monotonic() - _LINE_SECONDS / 2
        self._note, self._note_at, self._printed_note = "", 0.0, ""

    def show(self, bars: list[Bar], note: str = "") -> None:
        now, self._bars = time.monotonic(), bars
        if now - self._printed_at >= _LINE_SECONDS:
            self._printed_at = now
            self.flush()
        if note != self._note:
            self._note, self._note_at = note, now
        if note and note != self._printed_note and now - self._note_at >= _NOTE_DELAY_SECONDS:
            self._printed_note = note
            log.info("%s", note)

    def flush(self) -> None:
        for bar in self._bars:
            if bar not in self._printed:
                line = f"{bar.label}: {int(100 * bar.done)}%"
                log.info("%s", f"{line}, {bar.detail}" if bar.detail else line)
        self._printed = set(self._bars)
