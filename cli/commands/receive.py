"""`swapmeet receive`."""

import asyncio
from io import FileIO
from pathlib import Path
from typing import Any

import click

from ...peer import PeerOptions, PeerResult
from ...protocol import Credentials
from ...protocol.base.files import StrPath
from ...protocol.wire.code import SYMBOLS
from ...sharing.destination import Inside
from ...sharing.pipes import ReaderGoneError
from ...sharing.receiving import receive
from .. import running
from ..arguments import options as shared
from ..arguments.sections import SectionedCommand
from ..arguments.standard_streams import take_standard_output
from ..terminal.display import display
from ..terminal.peer_progress import Stopwatch, say_complete, show_own_file
from ..terminal.receivers import ReceiversOnly

_STANDARD_OUTPUT = "-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"
_BROKEN_PIPE = 141  # As a shell reports any program whose reader has gone.


@click.command("receive", cls=SectionedCommand, common="from delete reuse no-backup")
@click.argument("code", metavar="CODE_OR_TICKET")
@click.argument("words", nargs=-1, metavar="[PATH]")
@click.option(
    "--from",
    "sender",
    metavar="HOST:PORT",
    help="The address that `send` prints, if the sender is not found without it.",
)
@shared.peer
@shared.verbosity
def command(code: str, words: tuple[str, ...], quiet: bool, verbose: bool, **given: Any) -> None:
    """Get the file or folder that `swapmeet send` offers under this code.

    Without PATH, or with . or .., it is put in that folder under the sender's name. Any other PATH
    is the file or folder itself, except that a file goes inside a PATH that is a folder or ends in
    a slash. What is there already is reused. Data that would be lost is kept as PATH.old.
    A PATH of - is standard output, and a block device needs --device.

    \b
    Example:
      swapmeet receive 7c3k-m9qa-x2d0-hv5t
    """
    options, credentials = shared.build(PeerOptions, given), shared.build(Credentials, given)
    code, path = _code_and_path(code, list(words))

    is_by_code = "#" not in code  # A ticket may be of an exchange that has no sender.

    async def take_part(stop: asyncio.Event) -> PeerResult:
        with display(quiet=quiet, verbose=verbose) as screen:
            return await receive(
                code,
                path,
                options,
                sender=given["sender"],
                credentials=credentials,
                topic_prefix=given["topic_prefix"],
                progress=stopwatch.follow
                if quiet
                else show_own_file(ReceiversOnly(screen) if is_by_code else screen, stopwatch),
                stop=stop,
            )

    stopwatch = Stopwatch()
    try:
        result = running.run(take_part)
    except ReaderGoneError:
        raise click.exceptions.Exit(_BROKEN_PIPE) from None
    if result.path and not isinstance(path, FileIO):
        place = Path(path or ".")
        place = place if place.resolve() == result.path else place / result.path.name
        say_complete(place, result, stopwatch.seconds, in_full=verbose)
    elif not quiet:
        say_complete(Path("the output"), result, stopwatch.seconds, in_full=verbose)


def _code_and_path(code: str, words: list[str]) -> tuple[str, StrPath | FileIO | None]:
    """A code may have been typed with spaces. A PATH such as `.` or `..` names no content."""

    def symbols(text: str) -> int:
        return sum(map(str.isalnum, text))

    if code == "swapmeet" and words[:1] == ["receive"] and words[1:]:  # The whole line was pasted.
        _, code, *words = words
    while (
        words and words != ["-"] and symbols(code) < SYMBOLS and symbols(code + words[0]) <= SYMBOLS
    ):
        code += words.pop(0)
    if len(words) > 1:
        raise click.UsageError("give the code, and at most one PATH")
    if not words:
        return code, None
    if words[0] in _STANDARD_OUTPUT:
        return code, take_standard_output()
    path: Path = shared.PATH.convert(words[0], None, None)
    return code, Inside(path) if path.name in ("", "..") else words[0]
