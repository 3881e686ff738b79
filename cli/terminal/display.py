"""Progress on standard error: live bars on a terminal, plain lines anywhere else."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click

from ...protocol.base.text import for_display
from ...protocol.base.units import format_size
from .lines import Lines
from .screen import Bar, Screen, log

_REDRAW_SECONDS = 0.1


@contextmanager
def display(
    *, quiet: bool, verbose: bool, codes: bool = True, own_peer: str = "", has_bars: bool = True
) -> Iterator[Screen]:
    """Also routes the library's log to standard error. `codes` says that the kernel matters.

    Only `verbose` shows routine news of `own_peer`, the name of a peer that this process runs.
    """
    handler = _Echo()
    if own_peer and not verbose:
        handler.addFilter(
            lambda record: record.levelno > logging.INFO or not _is_of(own_peer, record)
        )
    log.addHandler(handler)
    log.setLevel(logging.ERROR if quiet else logging.DEBUG if verbose else logging.INFO)
    if codes or verbose:
        _tell_kernel(warns=codes)
    try:
        if has_bars and not quiet and sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
            from .bars import live_bars

            with live_bars() as bars:
                yield bars
        else:
            lines = Lines()
            yield lines
            lines.flush()
    finally:
        log.removeHandler(handler)


def show_hashing(screen: Screen) -> Callable[[int, int], None]:
    shown = -1

    def progress(done: int, size: int) -> None:
        nonlocal shown
        if (percent := 100 * done // size) != shown:
            shown = percent
            screen.show([Bar("hashing", done / size, is_preparation=True)])

    return progress


def show_spooling(screen: Screen) -> Callable[[int, float], None]:
    shown_at = 0.0

    def progress(size: int, share: float) -> None:
        nonlocal shown_at
        if (now := time.monotonic()) > shown_at + _REDRAW_SECONDS:
            shown_at, so_far = now, format_size(size)
            if share:
                screen.show([Bar("decompressing", share, so_far, is_preparation=True)])
            else:
                screen.show([], f"reading the input; {so_far} so far")

    return progress


def _tell_kernel(*, warns: bool) -> None:
    from ...protocol.coding import KERNEL

    log.debug("coding with the %s kernel", KERNEL)
    if warns and KERNEL == "numpy":
        log.warning("coding on the slow NumPy fallback; install again with a C compiler present")


def _is_of(name: str, record: logging.LogRecord) -> bool:
    return isinstance(record.args, tuple) and record.args[:1] == (name,)


class _Echo(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(for_display(record.getMessage()), file=sys.stderr)
