"""The commands that ask a hub something: `publish`, `status`, and a signer's other orders."""

import asyncio
import json
import os
import sys
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import msgspec

from .... import fleet
from ....fleet.releases.stages import DEFAULT_STAGES, parse_stages
from ....protocol import Credentials, IncompleteError
from ....protocol.base.files import check_content
from ....protocol.base.text import printable
from ....protocol.errors import StoppedError
from ... import running
from ...arguments import options as shared
from ...arguments.sections import SectionedCommand
from ...arguments.units import DURATION
from ...terminal.screen import Bar, Screen
from .common import fleet_display, invited

if TYPE_CHECKING:
    from ....fleet import Fleet, FleetStatus

_asking = shared.together(invited, shared.patience, shared.verbosity)
_signing = shared.together(
    click.option(
        "--key",
        type=shared.PATH,
        required=True,
        metavar="KEY",
        help="A signer's private key, or the public one of a key in ssh-agent.",
    ),
    _asking,
)
_wait = click.option(
    "--wait", is_flag=True, help="Wait for the rollout to end, and exit with 3 if it is halted."
)


def _order(common: str = "") -> Callable[[Callable[..., Any]], click.Command]:
    def decorate(function: Callable[..., Any]) -> click.Command:
        listed = f"invite-file key {common}"
        return click.command(cls=SectionedCommand, common=listed)(_signing(function))

    return decorate


def _run(given: dict[str, Any], work: Callable[["Fleet", Screen], Awaitable[None]]) -> None:
    invite, key = fleet.Invite.load(given["invite_file"]), given.get("key")
    credentials = shared.build(Credentials, given)

    def passphrase() -> str:
        if (preset := os.environ.get("SWAPMEET_PASSPHRASE")) or not sys.stdin.isatty():
            return preset or ""
        return click.prompt(f"Passphrase for {printable(str(key))}", hide_input=True, err=True)

    # This reads the key, and so asks for a passphrase while Ctrl-C still has its usual effect.
    opening = fleet.open_fleet(
        invite, key, passphrase=passphrase, credentials=credentials, patience=given["patience"]
    )

    async def connect_and_work() -> None:
        with fleet_display(quiet=given["quiet"], verbose=given["verbose"], has_bars=True) as screen:
            async with opening as opened:
                await work(opened, screen)

    running.run(lambda stop: running.unless_stopped(connect_and_work(), stop))


async def _watch(opened: "Fleet", number: int, screen: Screen) -> None:
    from ...terminal.fleet_status import headline, quoted

    def show(status: "FleetStatus") -> None:
        stage = f"stage {status.stage} of {len(status.stages)}"
        bar = Bar(f"release {number}", status.updated / (status.online or 1), stage)
        screen.show([bar], printable(status.note) if status.rollout == "running" else "")

    try:
        status = await opened.wait(number, progress=show)
    except IncompleteError as error:
        reason, *output = quoted(str(error))
        for line in output:
            click.echo(line, file=sys.stderr)
        raise IncompleteError(reason.removesuffix(":")) from None
    except asyncio.CancelledError:
        click.echo("the rollout goes on; `swapmeet fleet halt` stops it", file=sys.stderr)
        raise
    finally:
        screen.show([])
    if status.online:
        click.echo(next(headline(status)), file=sys.stdout)
    else:
        click.echo("no device is online; the rollout goes on when one is", file=sys.stdout)


@_order("label stages soak max-silence wait exclude")
@click.argument("path", type=shared.PATH)
@click.option("--label", default="", metavar="TEXT", help="A name for it, such as its version.")
@click.option(
    "--stages",
    default=DEFAULT_STAGES,
    show_default=True,
    help="How many devices, or what share of them, run it by the end of each stage.",
)
@click.option(
    "--soak", type=DURATION, default=0.0, help="Wait this long after each stage, and check again."
)
@click.option(
    "--max-silence",
    type=DURATION,
    default="2m",
    show_default=True,
    help="Halt if a device is silent for this long after activating.",
)
@shared.together(_wait, shared.exclude)
def publish(path: Path, wait: bool, **given: Any) -> None:
    """Sign a file or a folder, and roll it out.

    It returns once the hub has the release. Every device fetches it at once, and activates it when
    its stage has come.

    \b
    Example:
      swapmeet fleet publish build --invite-file invite --key ~/.ssh/id_ed25519 \\
          --stages 1,25%,100% --soak 10m --wait
    """
    check_content(path)
    stages = parse_stages(given["stages"])
    settings = {name: given[name] for name in ("label", "soak", "max_silence", "exclude")}

    async def work(opened: "Fleet", screen: Screen) -> None:
        task = asyncio.current_task()

        def show(step: str, done: float) -> None:
            if task and task.cancelling():  # Hashing is on a thread, which only this can stop.
                raise StoppedError("stopped")
            screen.show([Bar(step, done, is_preparation=True)])

        number = await opened.publish(path, stages=stages, progress=show, **settings)
        screen.show([])
        told = f"release {number} is published, with the stages {', '.join(stages)}"
        click.echo(told, file=sys.stdout)
        if wait:
            await _watch(opened, number, screen)

    _run(given, work)


@click.command(cls=SectionedCommand, common="invite-file json")
@click.option("--json", "as_json", is_flag=True, help="Print it as JSON, for a program.")
@_asking
def status(as_json: bool, **given: Any) -> None:
    """Show each device, and what each release cost."""
    from ...terminal.fleet_status import status_lines

    found: list[FleetStatus] = []

    async def work(opened: "Fleet", _: Screen) -> None:
        found.append(await opened.status())

    _run(given, work)
    if as_json:
        click.echo(json.dumps(msgspec.to_builtins(found[0]), indent=2))
    else:
        click.echo("\n".join(status_lines(found[0])))


@_order()
def halt(**given: Any) -> None:
    """Stop the rollout where it is.

    Devices that run the release keep it. `resume` goes on, and `rollback` takes them back.
    """

    async def work(opened: "Fleet", _: Screen) -> None:
        told = "no further device will get it, and a rollback will skip it, until `resume`"
        click.echo(f"release {await opened.halt()} is halted: {told}", file=sys.stdout)

    _run(given, work)


@_order("wait")
@_wait
def resume(wait: bool, **given: Any) -> None:
    """Go on with a halted rollout.

    Devices on which the release has failed try it again.
    """

    async def work(opened: "Fleet", screen: Screen) -> None:
        number = await opened.resume()
        click.echo(f"release {number} goes on", file=sys.stdout)
        if wait:
            await _watch(opened, number, screen)

    _run(given, work)


@_order("wait")
@_wait
def rollback(wait: bool, **given: Any) -> None:
    """Return the fleet to an earlier release.

    That is the latest one that was not halted. It goes to all devices at once, under a new number.
    """

    async def work(opened: "Fleet", screen: Screen) -> None:
        number, restored = await opened.rollback()
        click.echo(f"release {number} has the content of release {restored}", file=sys.stdout)
        if wait:
            await _watch(opened, number, screen)

    _run(given, work)


@_order("add remove")
@click.option("--add", type=shared.PATH, multiple=True, metavar="KEY.pub", help="A new signer.")
@click.option(
    "--remove", type=shared.PATH, multiple=True, metavar="KEY.pub", help="A signer to remove."
)
def trust(add: tuple[Path, ...], remove: tuple[Path, ...], **given: Any) -> None:
    """Add or remove signers.

    Both options may be repeated. Devices that are off learn of the change when they come back.
    """
    _run(given, lambda opened, _: opened.trust(add=add, remove=remove))
    click.echo("the signers are changed")


@_order()
@click.argument("name")
def forget(name: str, **given: Any) -> None:
    """Remove a device that is gone, and free its name."""
    _run(given, lambda opened, _: opened.forget(name))
    click.echo(f"{printable(name)} is forgotten")


COMMANDS = [publish, status, halt, resume, rollback, trust, forget]
