"""`swapmeet peer`."""

import asyncio
import logging
import time
from functools import partial
from pathlib import Path
from typing import Any

import click

from ...peer import PeerOptions, PeerProgress, PeerResult, run_peer
from ...protocol import Credentials, InputError, Ticket
from ...protocol.base.text import printable
from ...protocol.base.units import format_size
from .. import running
from ..arguments import options as shared
from ..arguments.units import RATE, SHARE, SIZE
from ..terminal.display import Bar, Display, display

log = logging.getLogger(__name__)


@click.command("peer")
@click.argument("path", type=shared.PATH)
@click.option("--ticket", metavar="T", help="The ticket that the coordinator printed.")
@click.option("--ticket-file", type=shared.PATH, metavar="F", help="Or a file; it is waited for.")
@click.option("--name", help="By default the host's name and a mark of PATH.")
@click.option("--weight", type=float, metavar="W", help="Sending R packets costs W * R^E.")
@click.option("--exponent", type=float, metavar="E", help="1 or more. W and E are 1 by default.")
@click.option("--capacity", type=SIZE, help="The most payload to send in all; 0 only listens.")
@click.option("--rate", type=RATE, help="The most to upload, such as 1MB/s or 10Mbit/s.")
@click.option("--in-place", is_flag=True, help="Repair PATH itself, writing only what is missing.")
@click.option("--no-backup", is_flag=True, help="Never keep what would be lost as PATH.old.")
@click.option("--no-multicast", is_flag=True, help="Use only the broker.")
@click.option("--expect", metavar="MANIFEST_ID", help="Refuse any other content.")
@click.option("--loss", type=SHARE, default=0.0, help="For experiments: drop this share of data.")
@shared.patience
@shared.credentials
@shared.verbosity
def command(path: Path, quiet: bool, verbose: bool, **given: Any) -> None:
    """Complete the file at PATH from the other peers, and help them complete theirs.

    PATH may be missing, cut short, damaged or out of date. Unless --in-place is given, it is not
    touched until the whole file is right. If it holds data that would be lost, it is kept as
    PATH.old. Run the same command again to resume.

    \b
    Example:
      swapmeet peer disk.img --ticket-file ticket --capacity 200MB
    """
    shared.either(given, "ticket", "ticket_file")
    if given["ticket"] is None and given["ticket_file"] is None:
        raise click.UsageError(
            "give the file as PATH, and the ticket that the coordinator printed as --ticket or "
            "--ticket-file"
        )
    options, credentials = shared.build(PeerOptions, given), shared.build(Credentials, given)

    async def take_part(stop: asyncio.Event) -> PeerResult:
        with display(quiet=quiet, verbose=verbose) as screen:
            ticket = given["ticket"]
            if ticket is None:
                reading = _read_ticket(given["ticket_file"], options.patience)
                ticket = await running.unless_stopped(reading, stop)
            progress = None if quiet else partial(_show, screen)
            return await run_peer(
                path, ticket, options, credentials=credentials, progress=progress, stop=stop
            )

    result = running.run(take_part)
    kept = f"; the earlier file is kept as {result.kept_as.name}" if result.kept_as else ""
    click.echo(
        f"{printable(str(path))} is complete; sent {result.sent_packets:,} packets, "
        f"published {format_size(result.published_bytes)}, "
        f"received {format_size(result.delivered_bytes)}{printable(kept)}"
    )


async def _read_ticket(path: Path, patience: float) -> Ticket:
    deadline = time.monotonic() + patience
    if path.parts and path.parts[0].lower() in ("mqtt:", "mqtts:"):
        raise InputError("--ticket-file takes a file; give the ticket itself as --ticket")

    def is_written() -> bool:
        return path.exists() and (not path.is_file() or path.stat().st_size > 0)

    if not is_written():
        log.info("waiting up to %g s for the ticket file %s", patience, path)
    while not is_written():
        if time.monotonic() > deadline:
            raise InputError(f"the ticket file {path} did not appear in {patience:g} s")
        await asyncio.sleep(0.1)
    return Ticket.load(path)


def _show(screen: Display, progress: PeerProgress) -> None:
    bars = [Bar("scan", progress.scanned)] if progress.scanned else []
    if progress.blocks:
        detail = f"rank {progress.rank}/{progress.blocks}, sent {progress.sent_packets}"
        state = ", complete and serving" if progress.complete else ""
        bars.append(Bar("exchange", progress.rank / progress.blocks, detail + state))
    screen.show(bars, progress.note)
