"""An exchange over Mosquitto on loopback, in which a relay counts each party's bytes."""

import asyncio
import re
import shutil
import socket
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from swapmeet.coordinator import Report

from .processes import SWAPMEET, finish, process

_CHUNK_BYTES = 1 << 18


@dataclass
class Counts:
    report: Report
    published: int
    """By all parties."""
    delivered: list[int]
    """To each peer."""


class _Relay:
    """All the connections of one party share its downlink."""

    def __init__(self, broker_port: int, bytes_per_second: int | None) -> None:
        self.up = self.down = 0
        self._broker_port = broker_port
        self._rate = bytes_per_second
        self._downlink = asyncio.Lock()

    async def listen(self) -> int:
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        return self._server.sockets[0].getsockname()[1]

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.CancelledError):
            broker = await asyncio.open_connection("127.0.0.1", self._broker_port)
            await asyncio.gather(self._pump(reader, broker[1]), self._pump(broker[0], writer, True))

    async def _pump(
        self, source: asyncio.StreamReader, sink: asyncio.StreamWriter, is_down: bool = False
    ) -> None:
        rate = self._rate if is_down else None
        with suppress(OSError):
            while chunk := await source.read(1460 if rate else _CHUNK_BYTES):
                if rate:
                    async with self._downlink:
                        await asyncio.sleep(len(chunk) / rate)
                self.down += len(chunk) * is_down
                self.up += len(chunk) * (not is_down)
                sink.write(chunk)
                await sink.drain()
        sink.close()


def counted(
    source: Path,
    paths: Sequence[Path],
    *,
    flags: Sequence[object] = (),
    peer_flags: Sequence[object] = (),
    downlinks: Mapping[int, int] = {},
) -> Counts:
    """The peers are up before the coordinator. `downlinks` are bytes per second, by peer."""
    if not (mosquitto := shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")):
        sys.exit("needs the Debian package mosquitto")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        folder = Path(name)
        settings = f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
        (folder / "broker").write_text(settings)
        stack.enter_context(process(mosquitto, "-c", folder / "broker", is_quiet=True))
        peers = []
        for number, path in enumerate(paths):
            joining = "--ticket-file", folder / str(number), "--name", f"peer{number:02}"
            peers.append(
                stack.enter_context(process(*SWAPMEET, "peer", path, *joining, *peer_flags))
            )
            if "ticket file" not in (said := peers[-1].stdout.readline()):
                sys.exit(f"a peer did not start: {said}")

        async def run() -> list[_Relay]:
            relays = [_Relay(port, downlinks.get(number)) for number in range(len(paths) + 1)]
            *ports, own = [await relay.listen() for relay in relays]
            words = "--peers", len(paths), "--broker", f"mqtt://127.0.0.1:{own}", "--quiet"
            words += "--report", folder / "report", *flags
            coordinator = stack.enter_context(process(*SWAPMEET, "coordinator", source, *words))
            ticket = (await asyncio.to_thread(coordinator.stdout.readline)).split('"')[1]
            for number, through in enumerate(ports):
                (folder / "draft").write_text(re.sub(r":\d+/", f":{through}/", ticket))
                (folder / "draft").rename(folder / str(number))
            await asyncio.to_thread(finish, [coordinator, *peers])
            return relays

        relays = asyncio.run(run())
        delivered = [relay.down for relay in relays[:-1]]
        return Counts(Report.load(folder / "report"), sum(each.up for each in relays), delivered)
