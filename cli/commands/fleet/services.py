"""`swapmeet fleet hub` and `swapmeet fleet follow`, which run for good."""

import asyncio
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any

import click

from .... import fleet
from ....fleet.device.options import TIMEOUT_SECONDS
from ....protocol import Credentials
from ....protocol.base.text import printable
from ... import running, watchdog
from ...arguments import options as shared
from ...arguments.sections import SectionedCommand
from ...arguments.units import DURATION
from ...watching import Watching
from .common import fleet_display, invited

_HUB_SETTINGS = "listen advertise broker topic_prefix multicast multicast_rate max_message"


@click.command(cls=SectionedCommand, common="signer listen multicast web")
@click.argument("folder", type=shared.PATH, metavar="HUB")
@click.option(
    "--signer",
    type=shared.PATH,
    multiple=True,
    metavar="KEY.pub",
    help="A publisher's public key, for the first start. May be repeated.",
)
@click.option(
    "--broker",
    multiple=True,
    metavar="URL",
    help="Use this broker: mqtt://, mqtts://, ws:// or wss://. Repeat it for a cluster's nodes.",
)
@shared.together(shared.listening, shared.sending)
@shared.together(shared.credentials, shared.broker_rules, shared.web, shared.verbosity)
def hub(folder: Path, signer: tuple[Path, ...], quiet: bool, verbose: bool, **given: Any) -> None:
    """Store releases, and roll them out.

    All its state is in the folder HUB. It writes HUB/invite, which devices and publishers need.
    By default it listens on port 1883 of every address.

    \b
    Example:
      swapmeet fleet hub hub --signer ~/.ssh/id_ed25519.pub
    """
    given["broker"] = given["broker"] or None
    shared.either(given, "listen", "broker")
    credentials = shared.build(Credentials, given)
    settings = {name: given[name] for name in _HUB_SETTINGS.split()}
    (watching := Watching(given)).keep_token_in(folder / "web-token")

    async def serve(stop: asyncio.Event) -> None:
        async with AsyncExitStack() as stack:
            opening = fleet.open_hub(folder, signer, credentials=credentials, **settings)
            opened = await running.unless_stopped(stack.enter_async_context(opening), stop)
            await stack.enter_async_context(watching.page(opened))
            place = printable(str(folder / opened.invite_file.name))
            click.echo(f"the hub is running; copy {place} to each device and publisher")
            watchdog.report_ready()
            await opened.run(stop=stop)

    with fleet_display(quiet=quiet, verbose=verbose):
        running.run(serve)


@click.command(cls=SectionedCommand, common="invite-file name site activate check timeout keep")
@click.argument("folder", type=shared.PATH, metavar="DIR")
@click.option("--name", help="This device's name. The default is the host's name.")
@click.option(
    "--site", help="The name of this device's LAN. Its devices share one copy, by multicast."
)
@click.option("--activate", metavar="CMD", help="Run this after each switch of DIR/current.")
@click.option("--check", metavar="CMD", help="Keep a release only if this exits with 0.")
@click.option(
    "--timeout",
    type=DURATION,
    default=TIMEOUT_SECONDS,
    help="How long each of those two may take.  [default: 5m]",
)
@click.option(
    "--keep", default=2, show_default=True, metavar="N", help="How many releases stay on disk."
)
@shared.together(invited, shared.rate, shared.no_multicast, shared.verbosity)
def follow(folder: Path, invite_file: Path, quiet: bool, verbose: bool, **given: Any) -> None:
    """Keep this device at the fleet's release.

    DIR/current is a link to the release in use. Each CMD runs in the shell, with RELEASE_PATH,
    RELEASE_NUMBER and RELEASE_LABEL set, and may exit with 75 to be asked again later. If one
    fails, the device switches back and the rollout halts.

    \b
    Example:
      swapmeet fleet follow /opt/app --invite-file invite \\
          --activate 'systemctl restart app' --check 'app --self-test'
    """
    options = shared.build(fleet.DeviceOptions, given)
    credentials = shared.build(Credentials, given)
    invite = fleet.Invite.load(invite_file)
    with fleet_display(quiet=quiet, verbose=verbose):
        running.run(
            lambda stop: fleet.follow(
                folder,
                invite,
                options,
                credentials=credentials,
                started=watchdog.report_ready,
                stop=stop,
                isolated=True,
            )
        )
