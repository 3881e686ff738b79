"""`swapmeet coordinator`."""

import asyncio
import logging
import shlex
import sys
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any

import click

from ...coordinator import CoordinatorOptions, Report, open_exchange, open_merge
from ...coordinator.scheduling.schedule import ADD_A_HOLDER
from ...protocol import Credentials, IncompleteError, InputError, Manifest, Ticket
from ...protocol.base.checks import check_peer_count
from ...protocol.base.files import stored_in
from ...protocol.base.units import format_size
from ...protocol.content.manifest import is_manifest
from ...protocol.wire.address import check_topic_prefix
from ...protocol.wire.ticket import address_of
from .. import running
from ..arguments import options as shared
from ..arguments.outputs import check_apart, check_output
from ..arguments.sections import SectionedCommand
from ..arguments.units import SIZE
from ..terminal.display import display, show_hashing
from ..terminal.members import show_members
from ..terminal.summary import conclude_unless_stopped
from ..watching import Watching

log = logging.getLogger(__name__)


@click.command("coordinator", cls=SectionedCommand, common="peers listen ticket-file multicast")
@click.argument("source", type=shared.PATH, metavar="FILE_OR_MANIFEST", required=False)
@click.option(
    "--peers",
    type=int,
    required=True,
    metavar="M",
    help="Start once M peers have scanned their copies.",
)
@click.option("--merge", is_flag=True, help="Work the content out from the peers' broken copies.")
@click.option("--sha256", metavar="HEX", help="For --merge: the publisher's digest.")
@click.option("--size", type=SIZE, help="For --merge: the length, if no copy reaches the end.")
@shared.hosting
@shared.verbosity
def command(source: Path | None, peers: int, quiet: bool, verbose: bool, **given: Any) -> None:
    """Schedule one exchange, and print the command that peers should run.

    Given a file or a folder, it only hashes it. To share it too, run a peer on it, or use `send`.
    With --merge, it needs neither a file nor a manifest.

    \b
    Example:
      swapmeet coordinator disk.img --peers 4 --listen 0.0.0.0:1883 --ticket-file ticket
    """
    shared.either(given, "listen", "broker")
    options, credentials = shared.build(CoordinatorOptions, given), shared.build(Credentials, given)
    check_peer_count(peers)
    check_output(given["report"], "report", input=source, ticket_file=given["ticket_file"])
    stored_in(given["ticket_file"], Ticket.load)
    check_apart(given["ticket_file"], input=source)
    check_topic_prefix(given["topic_prefix"])
    watching = Watching(given, input=source)
    names = ("listen", "advertise", "broker", "ticket_file", "topic_prefix")
    places = {name: given[name] for name in names}
    places["credentials"], manifest, file = credentials, None, None
    if given["merge"] and given["sha256"] and not source:
        sizes = {name: given[name] for name in ("size", "block_size")}
        opening = open_merge(given["sha256"], peers, options, **sizes, **places)
    elif source and not given["merge"] and not given["sha256"]:
        manifest = _manifest_of(source, given, quiet=quiet, verbose=verbose)
        file = None if is_manifest(source) else source
        opening = open_exchange(manifest, peers, options, file=file, **places)
    else:
        raise click.UsageError("give either FILE_OR_MANIFEST, or --merge with --sha256")

    async def coordinate(stop: asyncio.Event) -> tuple[Report, bool]:
        async with watching.page() as page, AsyncExitStack() as stack:
            with display(quiet=quiet, verbose=verbose, codes=False):
                exchange = await running.unless_stopped(stack.enter_async_context(opening), stop)
                page.show(exchange)
                _print_command(manifest, exchange.ticket, given, file)
            with display(quiet=quiet, verbose=verbose, codes=False) as screen:
                page.offer(report := await exchange.run(progress=show_members(screen), stop=stop))
                return report, stop.is_set()

    report, was_stopped = running.run(coordinate)
    try:
        conclude_unless_stopped(report, given["report"], was_stopped, bool(given["ticket_file"]))
    except IncompleteError as error:
        if not file:
            raise
        advice = (
            f"the coordinator only hashed {source}. To share it, use `swapmeet send`; or start "
            f"again with --peers {peers + 1}, and here too run: "
            f"swapmeet peer {shlex.quote(str(source))} --ticket …"
        )
        raise IncompleteError(str(error).replace(ADD_A_HOLDER, advice)) from None


def _manifest_of(source: Path, given: dict[str, Any], *, quiet: bool, verbose: bool) -> Manifest:
    block_size, exclude = given["block_size"], given["exclude"]
    if not is_manifest(source):
        with display(quiet=quiet, verbose=verbose, codes=False) as screen:
            return Manifest.of_file(
                source, block_size, progress=show_hashing(screen), exclude=exclude
            )
    if exclude:
        raise InputError(f"{source} is a manifest already; give --exclude to `swapmeet manifest`")
    manifest = Manifest.load(source)
    if block_size not in (None, manifest.block_size):
        raise InputError(f"{source} has blocks of {manifest.block_size:,} bytes; drop --block-size")
    return manifest


def _print_command(
    manifest: Manifest | None, ticket: Ticket, given: dict[str, Any], file: Path | None
) -> None:
    if manifest:
        size, block_size = format_size(manifest.size), format_size(manifest.block_size)
        log.info(
            "%s in %s blocks of %s; manifest %s",
            size,
            f"{manifest.blocks:,}",
            block_size,
            manifest.id,
        )
    if sys.stdout.isatty():
        log.info("On each device, with its own copy, or a name for one, as PATH, run:")
    else:
        log.info("On each device, run the command that is on standard output")
    click.echo(f'swapmeet peer PATH --ticket "{ticket}"')
    if file:
        log.info("The coordinator sends none of %s. To share it, run a peer on it too", file)
    if not given["broker"] and not given["listen"] and address_of(ticket).is_loopback:
        log.info("Only this machine can join. For a LAN, add --listen 0.0.0.0:1883")
