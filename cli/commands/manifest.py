"""`swapmeet manifest`."""

from pathlib import Path

import click

from ...protocol import Manifest
from ...protocol.base.files import file_size
from ..arguments import options as shared
from ..arguments.outputs import check_output
from ..terminal.display import Bar, Display, display


@click.command("manifest")
@click.argument("file", type=shared.PATH)
@click.option("-o", "--output", type=shared.PATH, required=True, metavar="OUT", help="Where to.")
@shared.block_size
@shared.verbosity
def command(file: Path, output: Path, block_size: int | None, quiet: bool, verbose: bool) -> None:
    """Write FILE's manifest, and print its id.

    A coordinator needs only the manifest, never the file.

    \b
    Example:
      swapmeet manifest disk.img -o disk.manifest
    """
    file_size(file)
    check_output(output, "manifest", input=file)
    with display(quiet=quiet, verbose=verbose, codes=False) as screen:
        manifest = hash_file(file, block_size, screen)
    manifest.save(output)
    click.echo(manifest.id)


def hash_file(file: Path, block_size: int | None, screen: Display) -> Manifest:
    shown = -1

    def progress(done: int, size: int) -> None:
        nonlocal shown
        if (percent := 100 * done // size) != shown:
            shown = percent
            screen.show([Bar("hashing", done / size)])

    return Manifest.of_file(file, block_size, progress=progress)
