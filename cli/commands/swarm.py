"""`swapmeet swarm`."""

import asyncio
import sys
from pathlib import Path
from typing import Any

import click

from ...coordinator import CoordinatorOptions
from ...lab.patterns import peer_names
from ...lab.swarm import DEFAULT_PEERS, SAMPLE_BYTES, run_swarm
from ...peer import PeerOptions
from ...protocol import Credentials
from ...protocol.base.checks import check_peer_count
from ...protocol.base.text import for_display
from ...protocol.errors import SwapmeetError
from .. import running
from ..arguments import options as shared
from ..arguments.outputs import check_output
from ..arguments.sections import SectionedCommand
from ..arguments.units import RATE, SHARE, SIZE
from ..terminal.display import display
from ..terminal.members import show_members
from ..terminal.summary import conclude
from ..watching import Watching

_PER_PEER = {
    "weight": click.FLOAT,
    "exponent": click.FLOAT,
    "capacity": SIZE,
    "rate": RATE,
    "loss": SHARE,
}


def _per_peer(name: str, value: str, text: str) -> shared.Decorator:
    return click.option(f"--{name}", multiple=True, metavar=f"[N=]{value}", help=text)


@click.command("swarm", cls=SectionedCommand, common="peers size pattern report web")
@click.argument("file", type=shared.PATH, required=False)
@click.option(
    "--peers",
    type=int,
    default=DEFAULT_PEERS,
    show_default=True,
    metavar="M",
    help="How many peers to run.",
)
@shared.losses
@click.option(
    "--size",
    type=SIZE,
    default=SAMPLE_BYTES,
    help="The size of the sample, without FILE.  [default: 32MiB]",
)
@shared.block_size
@_per_peer("weight", "W", "Sending R packets costs W * R^E.")
@_per_peer("exponent", "E", "The E of --weight; 1 or more.")
@_per_peer("capacity", "SIZE", "The most payload to send in all.")
@_per_peer("rate", "RATE", "The most to upload per second.")
@_per_peer("loss", "SHARE", "Drop this share of arriving data messages.")
@click.option("--in-place", is_flag=True, help="Peers repair their copies in place.")
@shared.scheduling
@shared.credentials
@shared.web
@shared.verbosity
def command(file: Path | None, peers: int, quiet: bool, verbose: bool, **given: Any) -> None:
    """Run a whole exchange on this machine, on partial copies of a file, a folder or a sample.

    An option marked [N=] applies to every peer, or with N= to peer N alone, and may be repeated.
    It also takes a list with one value per peer, such as 1,1,5.

    \b
    Example:
      swapmeet swarm --peers 4 --pattern burst:0.3 --weight 1=10 --capacity 4=0
    """
    check_peer_count(peers)
    options, credentials = shared.build(CoordinatorOptions, given), shared.build(Credentials, given)
    columns = {name: _spread(name, given[name], peers) for name in _PER_PEER}
    everyone = [
        PeerOptions(
            in_place=given["in_place"],
            **{name: values[peer] for name, values in columns.items() if peer in values},
        )
        for peer in range(peers)
    ]
    check_output(given["report"], "report", input=file)

    watching = Watching(given, input=file)
    settings = {name: given[name] for name in ("pattern", "seed", "coded", "block_size", "broker")}

    async def swarm(stop: asyncio.Event) -> None:
        async with watching.page() as page:
            with display(quiet=quiet, verbose=verbose) as screen:
                exchange = run_swarm(
                    file,
                    everyone,
                    options,
                    sample_size=given["size"],
                    credentials=credentials,
                    progress=show_members(screen),
                    started=page.show,
                    **settings,
                )
                page.offer(report := await running.unless_stopped(exchange, stop))
            news = ""
            try:
                conclude(report, given["report"])
            except SwapmeetError as error:
                news = f"swapmeet: {for_display(str(error))}\n"
                raise
            finally:
                if watching and sys.stderr.isatty():
                    click.echo(f"{news}the page stays up until you press Ctrl-C", err=True)
                    await stop.wait()

    running.run(swarm)


def _spread(option: str, settings: tuple[str, ...], peers: int) -> dict[int, Any]:
    """One option's values by peer, from 0. A value for one peer overrides one for all."""
    numbers = {name: peer for peer, name in enumerate(peer_names(peers))}
    numbers |= {str(peer + 1): peer for peer in range(peers)}
    texts: dict[int, str] = {}
    try:
        for setting in sorted(settings, key=lambda setting: "=" in setting):
            words = setting.split(",")
            if "=" in setting:
                for who, _, text in (word.partition("=") for word in words):
                    if who.strip() not in numbers:
                        raise click.BadParameter(f"{who!r} is not a peer; they are 1 to {peers}")
                    texts[numbers[who.strip()]] = text
            elif len(words) in (1, peers):
                texts |= enumerate(words * (peers // len(words)))
            else:
                raise click.BadParameter(f"{setting!r} has {len(words)} values for {peers} peers")
        return {peer: _PER_PEER[option].convert(text, None, None) for peer, text in texts.items()}
    except click.BadParameter as error:
        error.param_hint = f"--{option}"
        raise
