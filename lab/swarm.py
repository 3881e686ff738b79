"""A whole exchange on this machine: real peer processes, real files, a real broker."""

import asyncio
import dataclasses
import filecmp
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypeVar

from ..coordinator import CoordinatorOptions, Exchange, ExchangeProgress, Report
from ..coordinator.hosting import HostingOptions
from ..coordinator.runner import coordinator_for, opened
from ..peer import PeerOptions
from ..protocol import Credentials, Manifest, Ticket
from ..protocol.base.checks import check_peer_count, check_range
from ..protocol.base.files import StrPath, check_space, explained
from ..protocol.base.limits import MAX_FILE_BYTES, MIB
from ..protocol.content.snapshot import Snapshot
from ..protocol.errors import InputError, SwapmeetError
from ..protocol.transport.event_loop import first_of
from ..protocol.transport.mqtt.broker import allow_descriptors
from .copies import scatter, write_sample
from .patterns import DEFAULT_PATTERN, Pattern

T = TypeVar("T")

SAMPLE_BYTES = 32 * MIB
DEFAULT_PEERS = 8
_EXIT_SECONDS = 30.0
_EXPECTED_STATUSES = (None, 0, 3)


async def run_swarm(
    file: StrPath | None = None,
    peers: int | Sequence[PeerOptions] = DEFAULT_PEERS,
    options: CoordinatorOptions | None = None,
    *,
    pattern: str = DEFAULT_PATTERN,
    seed: int = 0,
    coded: bool = False,
    block_size: int | None = None,
    sample_size: int = SAMPLE_BYTES,
    broker: str | None = None,
    credentials: Credentials | None = None,
    progress: Callable[[ExchangeProgress], None] | None = None,
    started: Callable[[Exchange], None] | None = None,
) -> Report:
    """Give each peer a partial copy of a file, a folder or a sample, and run the exchange.

    `peers` is a number, or each peer's options. Every peer that the report calls complete has been
    compared with the file. Processes and copies are removed at the end, also when cancelled.
    `started` is handed the exchange once that is open.
    """
    check_peer_count(peers if isinstance(peers, int) else len(peers))
    check_range("the sample's size in bytes", sample_size, 0, MAX_FILE_BYTES)
    check_range("a seed", seed, 0)
    Pattern.parse(pattern)
    everyone = [PeerOptions()] * peers if isinstance(peers, int) else list(peers)
    options = options or CoordinatorOptions()
    if options.keep_open:
        raise InputError("a swarm cannot be kept open")
    if credentials and credentials.client_id:
        raise InputError("the processes of a swarm cannot share one client id")
    size = sample_size if file is None else await _in_thread(_size_of, Path(file))
    with tempfile.TemporaryDirectory(prefix="swapmeet-") as folder, ExitStack() as stack:
        check_space(Path(folder), size * sum(1 if peer.in_place else 2 for peer in everyone))
        original = Path(folder, "sample.bin") if file is None else Path(file)
        if file is None:
            await _in_thread(write_sample, original, size, seed)
        manifest, paths = await _in_thread(
            scatter,
            original,
            folder,
            len(everyone),
            pattern=pattern,
            seed=seed,
            coded=coded,
            block_size=block_size,
            generation_size=options.generation_size,
        )
        named = [
            dataclasses.replace(peer, name=peer.name or name)
            for peer, name in zip(everyone, paths, strict=True)
        ]
        allow_descriptors(len(everyone))
        logic = coordinator_for(manifest, len(everyone), options, is_one_host=True)
        cpu_before = time.process_time()
        async with opened(
            HostingOptions(broker=broker, credentials=credentials), len(everyone), logic
        ) as exchange:
            if started:
                started(exchange)
            processes = [
                stack.enter_context(_launch(path, exchange.ticket, peer, credentials))
                for path, peer in zip(paths.values(), named, strict=True)
            ]
            running = asyncio.ensure_future(exchange.run(progress=progress))
            await first_of(running, _watch(processes, named))
            report = running.result()
            if made_by := report.provenance:
                made_by.pattern, made_by.seed, made_by.options["coded"] = pattern, seed, coded
                for name in ("in_place", "loss", "rate"):
                    made_by.options[name] = ",".join(str(getattr(peer, name)) for peer in everyone)
            report.coordinator.cpu_seconds = round(time.process_time() - cpu_before, 3)
            await _in_thread(
                _verify, report, manifest, original, list(paths.values()), named, processes
            )
    return report


def _size_of(path: Path) -> int:
    with explained("read", path):
        return Snapshot.of(path).size


async def _in_thread(work: Callable[..., T], *args: object, **kwargs: object) -> T:
    """Like `to_thread`, but cancelling waits for the work, whose folder is about to be removed."""
    task = asyncio.ensure_future(asyncio.to_thread(work, *args, **kwargs))
    try:
        return await asyncio.shield(task)
    finally:
        await asyncio.wait([task])


@contextmanager
def _launch(
    path: Path, ticket: Ticket, options: PeerOptions, credentials: Credentials | None
) -> Iterator[subprocess.Popen[str]]:
    """Options go in the environment, which keeps the key out of the process list."""
    settings = dataclasses.asdict(options) | dataclasses.asdict(credentials or Credentials())
    settings["reuse"] = os.pathsep.join(str(Path(place)) for place in options.reuse) or None
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("SWAPMEET_") or name == "SWAPMEET_KERNEL"
    } | {
        f"SWAPMEET_{name.upper()}": str(value)
        for name, value in (settings | {"ticket": ticket}).items()
        if value is not None and value is not False  # To click 8.2, "False" turns a flag on.
    }
    with subprocess.Popen(
        [sys.executable, "-P", "-m", "swapmeet.cli", "peer", "--quiet", "--", path],
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        errors="replace",
        start_new_session=True,  # Ctrl-C is for this process, which then ends the peers.
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    ) as process:
        try:
            yield process
        finally:
            process.kill()


async def _watch(processes: list[subprocess.Popen[str]], peers: list[PeerOptions]) -> None:
    while True:
        for process, peer in zip(processes, peers, strict=True):
            if process.poll() not in _EXPECTED_STATUSES:
                raise _failure(process, peer)
        await asyncio.sleep(0.2)


def _verify(
    report: Report,
    manifest: Manifest,
    original: Path,
    paths: list[Path],
    peers: list[PeerOptions],
    processes: list[subprocess.Popen[str]],
) -> None:
    for path, peer, process in zip(paths, peers, processes, strict=True):
        if peer.name in report.peers and report.peers[peer.name].complete:
            try:
                if process.wait(_EXIT_SECONDS):
                    raise _failure(process, peer)
            except subprocess.TimeoutExpired:
                raise SwapmeetError(f"{peer.name} did not exit when the exchange closed") from None
            if original.is_file():
                is_same = filecmp.cmp(original, path, shallow=False)
            else:
                is_same = Manifest.of_file(path, manifest.block_size) == manifest
            if not is_same:
                raise SwapmeetError(f"the copy of {peer.name} differs from {original}")


def _failure(process: subprocess.Popen[str], peer: PeerOptions) -> SwapmeetError:
    said = process.communicate()[1].strip().removeprefix("swapmeet: ")
    return SwapmeetError(f"{peer.name} failed: {said or f'exit status {process.returncode}'}")
