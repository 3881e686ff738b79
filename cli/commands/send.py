"""`swapmeet send`."""

import asyncio
import os
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import Any

import click

from ...coordinator import CoordinatorOptions, Report
from ...protocol import Credentials
from ...protocol.base.files import check_content, name_of
from ...protocol.errors import IncompleteError, StoppedError
from ...protocol.wire.labels import MAX_NAME_BYTES, fault_of
from ...protocol.wire.ticket import address_of
from ...sharing.decompression import plain_name
from ...sharing.preparing import STREAM_NAME
from ...sharing.sending import open_share
from ...sharing.serving import SENDER
from .. import running
from ..arguments import options as shared
from ..arguments.outputs import check_apart, check_output
from ..arguments.sections import SectionedCommand
from ..arguments.standard_streams import standard_input
from ..terminal.display import display, show_hashing, show_spooling
from ..terminal.members import show_members
from ..terminal.receivers import ReceiversOnly
from ..terminal.screen import log
from ..terminal.shell import shell_word
from ..terminal.summary import conclude_unless_stopped, print_delivery
from ..watching import Watching


@click.command("send", cls=SectionedCommand, common="peers exclude multicast keep-open")
@click.argument("word", metavar="PATH")
@click.option(
    "--peers", default=1, show_default=True, metavar="M", help="How many devices will receive."
)
@click.option(
    "--code-file",
    type=shared.PATH,
    metavar="F",
    help="Keep the code in this file, so that the same command can resume.",
)
@click.option("--decompress", is_flag=True, help="Send what an .xz, .gz or .zst file holds.")
@shared.hosting
@shared.verbosity
def command(word: str, peers: int, quiet: bool, verbose: bool, **given: Any) -> None:
    """Give a file or a folder to other devices, and print the command to run on each.

    Nothing is written to PATH or beside it. Receivers that have parts or older versions of it
    need only the rest, and help one another. PATH may also be a block device, or - for standard
    input.

    \b
    Example:
      swapmeet send disk.img --peers 3
    """
    shared.either(given, "listen", "broker")
    options, credentials = shared.build(CoordinatorOptions, given), shared.build(Credentials, given)
    path: Path | None = None if word == "-" else shared.PATH.convert(word, None, None)
    if path:
        check_content(path)
    source, name = (path, name_of(path)) if path else (standard_input(), STREAM_NAME)
    name = plain_name(name) if given["decompress"] else name
    stores = {key: given[key] for key in ("code_file", "ticket_file")}
    check_output(given["report"], "report", input=path, **stores)
    check_apart(given["code_file"], input=path, ticket_file=given["ticket_file"])
    check_apart(given["ticket_file"], input=path)
    watching = Watching(given, input=path)
    keys = "listen", "advertise", "broker", "topic_prefix", "block_size", "exclude", "decompress"
    settings = stores | {key: given[key] for key in keys}

    async def send(stop: asyncio.Event) -> tuple[Report, bool]:
        async with watching.page() as page, AsyncExitStack() as stack:
            with display(quiet=quiet, verbose=verbose) as screen:
                show = show_hashing(screen)

                def hashing(done: int, size: int) -> None:
                    if stop.is_set():
                        raise StoppedError("stopped")
                    show(done, size)

                opening = open_share(
                    source,
                    peers,
                    options,
                    credentials=credentials,
                    hashing=hashing,
                    spooling=show_spooling(screen),
                    **settings,
                )
                share = await running.unless_stopped(stack.enter_async_context(opening), stop)
            page.show(share)
            by_code = " ".join(filter(None, ["swapmeet receive", share.code, _path_word(name)]))
            direct = f"{by_code} --from {shell_word(share.address)}"
            click.echo(direct if given["broker"] else by_code)
            if not given["broker"]:
                click.echo(f"or, where that finds no sender: {direct}")
            with display(quiet=quiet, verbose=verbose, codes=False, own_peer=SENDER) as screen:
                if address_of(share.ticket).is_loopback and given["broker"]:
                    log.warning("only this machine can reach the broker at that address")
                progress = show_members(ReceiversOnly(screen, SENDER), SENDER)
                page.offer(report := await share.run(progress=progress, stop=stop))
                return report, stop.is_set()

    report, was_stopped = running.run(send)
    summary = None if verbose else partial(print_delivery, name, SENDER, peers)
    conclude_unless_stopped(report, given["report"], was_stopped, bool(given["code_file"]), summary)
    if set(report.peers) == {SENDER}:
        raise IncompleteError("no receiver came")


def _path_word(name: str) -> str:
    """A receiver has to give PATH itself for a name that it would not take unseen."""
    if not fault_of(encoded := os.fsencode(name)):
        return ""
    text = os.fsdecode(encoded[-MAX_NAME_BYTES:]) or "received"
    return shell_word("./" * text.startswith("-") + text)
