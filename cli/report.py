"""`swapmeet report`."""

from pathlib import Path

import click

from ..coordinator import Report
from . import shared_options as shared
from .summary import conclude


@click.command("report")
@click.argument("run", type=shared.PATH, metavar="RUN.json")
def command(run: Path) -> None:
    """Show the report of one exchange.

    \b
    Example:
      swapmeet report run.json
    """
    conclude(Report.load(run), None)
