"""`swapmeet sweep`."""

import click

from ..lab import run_swarm
from . import running


@click.command("sweep")
@click.option("--peers", type=int, multiple=True, required=True, metavar="M")
def command(peers: tuple[int, ...]) -> None:
    """Run an exchange for each point of a grid.

    \b
    Example:
      swapmeet sweep --peers 2 --peers 4
    """
    click.echo("peers,bound_packets,sent_packets")
    for count in peers:
        report = running.run(lambda stop, m=count: running.unless_stopped(run_swarm(None, m), stop))
        click.echo(f"{count},{report.bound_packets},{report.sent_packets}")
