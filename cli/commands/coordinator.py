"""`swapmeet coordinator`."""

import asyncio
import logging
import shlex
import sys
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import Any

import click

from ...coordinator import CoordinatorOptions, Report, open_exchange
from ...coordinator.runner import stored_ticket
from ...coordinator.scheduling.schedule import ADD_A_HOLDER
from ...protocol import Credentials, IncompleteError, InputError, Manifest, Ticket
from ...protocol.base.checks import check_peer_count
from ...protocol.base.units import format_size
from ...protocol.content.manifest import is_manifest
from ...protocol.errors import StoppedError
from ...protocol.wire.ticket import address_of
from .. import running
from ..arguments import options as shared
from ..arguments.outputs import check_output
from ..terminal.display import display
from ..terminal.summary import conclude, save, show_members
from .manifest import hash_file

log = logging.getLogger(__name__)


@click.command("coordinator")
@click.argument("source", type=shared.PATH, metavar="FILE_OR_MANIFEST")
@click.option("--peers", type=int, required=True, metavar="M", help="Start once M have advertised.")
@click.option("--listen", metavar="HOST:PORT", help="For the embedded broker; by default loopback.")
@click.option("--advertise", metavar="HOST", help="The address to put in the ticket.")
@click.option("--ticket-file", type=shared.PATH, metavar="F", help="Write the ticket, or reuse it.")
@click.option("--wait", type=float, metavar="SECONDS", help="Then start without the absent.")
@click.option("--keep-open", is_flag=True, help="Serve late peers until stopped.")
@shared.scheduling
@shared.block_size
@shared.patience
@shared.credentials
@shared.verbosity
def command(source: Path, peers: int, quiet: bool, verbose: bool, **given: Any) -> None:
    """Schedule one exchange, and print the command that peers should run.

    Given a file, it only hashes it. To share that file too, run a peer on it.

    \b
    Example:
      swapmeet coordinator disk.img --peers 4 --listen 0.0.0.0:1883 --ticket-file ticket
    """
    shared.either(given, "listen", "broker")
    options, credentials = shared.build(CoordinatorOptions, given), shared.build(Credentials, given)
    check_peer_count(peers)
    check_output(given["report"], "report", input=source, ticket_file=given["ticket_file"])
    stored_ticket(given["ticket_file"])
    manifest = _manifest_of(source, given["block_size"], quiet=quiet, verbose=verbose)
    has_file = not is_manifest(source)

    async def coordinate(stop: asyncio.Event) -> tuple[Report, bool]:
        places = {name: given[name] for name in ("listen", "advertise", "broker", "ticket_file")}
        opening = open_exchange(manifest, peers, options, credentials=credentials, **places)
        async with AsyncExitStack() as stack:
            with display(quiet=quiet, verbose=verbose, codes=False):
                exchange = await running.unless_stopped(stack.enter_async_context(opening), stop)
                _invite(manifest, exchange.ticket, given, source if has_file else None)
            with display(quiet=quiet, verbose=verbose, codes=False) as screen:
                report = await exchange.run(progress=partial(show_members, screen), stop=stop)
        return report, stop.is_set()

    report, was_stopped = running.run(coordinate)
    if was_stopped and not report.complete:
        save(report, given["report"])
        advice = "; run the same command again to resume" if given["ticket_file"] else ""
        raise StoppedError(f"stopped{advice}")
    try:
        conclude(report, given["report"])
    except IncompleteError as error:
        if not has_file:
            raise
        advice = (
            f"the coordinator only hashed {source}. To share it, start again with --peers "
            f"{peers + 1}, and here too run: swapmeet peer {shlex.quote(str(source))} --ticket …"
        )
        raise IncompleteError(str(error).replace(ADD_A_HOLDER, advice)) from None


def _manifest_of(source: Path, block_size: int | None, *, quiet: bool, verbose: bool) -> Manifest:
    if not is_manifest(source):
        with display(quiet=quiet, verbose=verbose, codes=False) as screen:
            return hash_file(source, block_size, screen)
    manifest = Manifest.load(source)
    if block_size not in (None, manifest.block_size):
        raise InputError(f"{source} has blocks of {manifest.block_size:,} bytes; drop --block-size")
    return manifest


def _invite(manifest: Manifest, ticket: Ticket, given: dict[str, Any], file: Path | None) -> None:
    log.info(
        "%s in %s blocks of %s; manifest %s",
        format_size(manifest.size),
        f"{manifest.blocks:,}",
        format_size(manifest.block_size),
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
