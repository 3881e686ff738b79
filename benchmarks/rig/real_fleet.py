"""A real hub, and real devices that are one process each."""

import asyncio
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from swapmeet.fleet import FleetStatus, Invite, open_fleet

from .hosts import Host
from .processes import SWAPMEET, Process, finish, hear, process

LOCAL = Host("127.0.0.1")


@dataclass
class RealFleet:
    folder: Path
    hub: Process
    devices: list[Process]

    def current(self, number: int) -> Path:
        return (self.folder / f"pi{number}/current").resolve()

    def publish(self, release: Path, host: Host = LOCAL) -> float:
        """The seconds from starting the command until every device runs it."""
        access = "--invite-file", self.folder / "hub/invite", "--key", self.folder / "key"
        words = "fleet", "publish", release, *access, "--wait"
        started = time.monotonic()
        with process(*host.prefix, *SWAPMEET, *words) as publishing:
            finish([publishing])
        seconds = time.monotonic() - started
        for number in range(len(self.devices)):
            subprocess.run(
                ["diff", "-r", "--no-dereference", release, self.current(number)], check=True
            )
        return seconds

    def status(self) -> FleetStatus:
        """Once every device is online."""

        async def ask() -> FleetStatus:
            invite = Invite.load(self.folder / "hub/invite")
            async with asyncio.timeout(120), open_fleet(invite) as opened:
                while (status := await opened.status()).online < len(self.devices):
                    await asyncio.sleep(0.2)
                return status

        return asyncio.run(ask())


@contextmanager
def real_fleet(address: str, places: Sequence[Host], *hub_options: str) -> Iterator[RealFleet]:
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        folder = Path(name)
        subprocess.run(["ssh-keygen", "-qt", "ed25519", "-N", "", "-f", folder / "key"], check=True)
        words = "hub", folder / "hub", "--signer", folder / "key.pub", "--listen", f"{address}:0"
        hub = stack.enter_context(process(*SWAPMEET, "fleet", *words, *hub_options, "--quiet"))
        hear([hub])
        devices = []
        for number, host in enumerate(places):
            words = "follow", folder / f"pi{number}", "--invite-file", folder / "hub/invite"
            words += "--name", f"pi{number}", *["--site", host.site] * bool(host.site)
            commands = "--activate", "true", "--check", "true", "--quiet"
            following = process(*host.prefix, *SWAPMEET, "fleet", *words, *commands)
            devices.append(stack.enter_context(following))
        (fleet := RealFleet(folder, hub, devices)).status()
        yield fleet
