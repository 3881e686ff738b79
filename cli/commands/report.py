"""`swapmeet report`."""

from pathlib import Path

import click

from ...coordinator import Report
from ...lab.sweep import load_rows
from ...protocol.base.files import write_atomically
from ...protocol.base.text import printable
from ...protocol.errors import InputError
from ..arguments import options as shared
from ..arguments.outputs import check_output
from ..terminal.display import display
from .sweep import IMAGES, along, kind_of


@click.command("report")
@click.argument("run", type=shared.PATH, metavar="RUN.json")
@click.option(
    "-o",
    "--output",
    type=shared.PATH,
    required=True,
    metavar="OUT",
    help="A page (.html), or its pictures as one (.png, .pdf, .svg).",
)
@along
@shared.verbosity
def command(run: Path, output: Path, along: str | None, quiet: bool, verbose: bool) -> None:
    """Draw the report of an exchange, as a page that stands alone or as a picture.

    RUN.json is what --report wrote. Given a sweep's CSV instead, this plots that.

    \b
    Example:
      swapmeet swarm --report run.json
      swapmeet report run.json -o run.html
    """
    is_sweep = run.suffix.lower() in (".csv", ".tsv")
    if along and not is_sweep:
        raise InputError("--along is for a sweep's CSV, not for the report of one exchange")
    kind = kind_of(output, IMAGES if is_sweep else ("html", *IMAGES))
    check_output(output, "picture", input=run)
    from ...lab import pictures

    with display(quiet=quiet, verbose=verbose, codes=False):
        if is_sweep:
            content = pictures.plot_sweep(load_rows(run), kind, along)
        elif kind == "html":
            content = pictures.render_page(Report.load(run)).encode()
        else:
            content = pictures.plot_exchange(Report.load(run), kind)
    write_atomically(output, content)
    click.echo(printable(str(output)))
