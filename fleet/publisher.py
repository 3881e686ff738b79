"""What a signer does to a fleet, and asking how it fares."""

import asyncio
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial
from pathlib import Path

from ..peer import PeerOptions
from ..protocol import Credentials, IncompleteError, InputError, SwapmeetError
from ..protocol.base.checks import check_range
from ..protocol.base.files import StrPath, check_content
from ..protocol.base.timing import PATIENCE_SECONDS
from ..protocol.content.changes import ChangeDetector
from ..protocol.content.manifest import hash_path
from ..protocol.transport.event_loop import first_of
from ..protocol.wire.ticket import KEY_BYTES
from . import drafting, transfers
from .client import POLL_SECONDS, Client, connect
from .limits import MAX_LABEL_CHARACTERS, MAX_SECONDS, check_text
from .offering import offer
from .releases.keys import Passphrase, load_public, load_signer
from .releases.sshsig import Key
from .releases.stages import DEFAULT_STAGES, parse_stages
from .releases.statements import Action, Order, Release, Signed, SignedRelease
from .releases.trust import Trust
from .wire.invite import Invite, first_trust
from .wire.messages import Catalog, Submission
from .wire.status import FleetStatus

SILENCE_SECONDS = 120.0
_PATIENCES_FOR_RETURN = 2
_LONGEST_POLL_SECONDS = 1.0
_MAX_TRIES = 20


class _Outage:
    """Devices that vanish during a rollout may only be on their way to another node of a cluster.

    With one broker, they are waited for only if none is left.
    """

    def __init__(self, seconds: float, is_on_cluster: bool) -> None:
        self._seconds, self._is_on_cluster = seconds, is_on_cluster
        self._most_online, self._deadline = 0, None

    def is_over(self, status: FleetStatus, now: float) -> bool:
        """Those that have come back have also caught up."""
        self._most_online = max(self._most_online, status.online)
        if status.online < self._most_online and (self._is_on_cluster or not status.online):
            self._deadline = self._deadline or now + self._seconds
            if now < self._deadline:
                return False
        return not self._deadline or status.updated >= status.online


class Fleet:
    """From `open_fleet`. All but `status` and `wait` need a key."""

    def __init__(self, client: Client, trust: Trust, key: Key | None) -> None:
        self._client, self._first_trust, self._key = client, trust, key

    async def status(self) -> FleetStatus:
        return await self._client.status("status")

    async def publish(
        self,
        path: StrPath,
        *,
        label: str = "",
        stages: str | Iterable[str | int] = DEFAULT_STAGES,
        soak: float = 0.0,
        max_silence: float = SILENCE_SECONDS,
        exclude: Iterable[str] = (),
        progress: Callable[[str, float], None] | None = None,
    ) -> int:
        """Returns the release's number once the hub has it. Times are in seconds.

        `progress` is told `hashing` or `sending`, and how much of that is done, from 0 to 1.
        """
        check_text("a label", label, MAX_LABEL_CHARACTERS)
        check_range("the soak in seconds", soak, 0, MAX_SECONDS)
        check_range("--max-silence in seconds", max_silence, 1, MAX_SECONDS)
        stages, tell = parse_stages(stages), progress or (lambda *_: None)
        check_content(path := Path(path))
        await self._catalog()  # A wrong key shows before the hashing.
        manifest, snapshot = await asyncio.to_thread(
            hash_path, path, None, lambda done, size: tell("hashing", done / size), exclude
        )
        times = {"soak_seconds": float(soak), "silence_seconds": float(max_silence)}
        fleet = self._first_trust.fleet
        release = drafting.describe(path, manifest, fleet, label=label, stages=stages, **times)

        async def upload(key: bytes) -> None:
            link, detector = self._client.link, ChangeDetector(manifest, snapshot)
            options = PeerOptions(name="publisher")
            serve = partial(transfers.serve, link, key, manifest, path, options, None, detector)
            await offer(
                link,
                key,
                manifest,
                2,
                serve,
                progress=lambda now: tell(
                    "sending", min((m.rank for m in now.members), default=0) / (now.blocks or 1)
                ),
            )
            await asyncio.Future()

        signed = await self._release(lambda catalog, _: drafting.numbered(release, catalog), upload)
        return signed.number

    async def rollback(self) -> tuple[int, int]:
        """Publish the latest earlier release that was not halted. Returns both its numbers."""
        release = (await self._release(drafting.rollback_of, None)).release
        return release.number, release.restores

    async def wait(
        self, number: int, *, progress: Callable[[FleetStatus], None] | None = None
    ) -> FleetStatus:
        """Until every device that is online runs that release. The status has no `devices`.

        Raises `IncompleteError` if it is halted, or if another is published first.
        """
        started = time.monotonic()
        outage = _Outage(_PATIENCES_FOR_RETURN * self._client.patience, self._client.is_on_cluster)
        while True:
            try:
                status = await self._client.status("progress")
            except SwapmeetError as error:
                raise SwapmeetError(
                    f"the hub has release {number}, but how its rollout ends is not known: {error}"
                ) from None
            if progress:
                progress(status)
            fate = next((each.rollout for each in status.releases if each.number == number), None)
            if status.release != number and fate != "done":
                raise IncompleteError(f"release {number} was replaced by release {status.release}")
            if fate == "halted":
                raise IncompleteError(f"release {number} is halted: {status.note}")
            is_settled = outage.is_over(status, time.monotonic()) or status.release != number
            if is_settled and (fate == "done" or not (status.online or status.on_trial)):
                return status
            seconds = (time.monotonic() - started) / 20
            await asyncio.sleep(min(max(seconds, POLL_SECONDS), _LONGEST_POLL_SECONDS))

    async def halt(self) -> int:
        """Let no further device activate the latest release. Returns its number."""
        return (await self._order("halt")).releases[-1].signed.number

    async def resume(self) -> int:
        """Go on with a halted rollout, also where it has failed. Returns the release's number."""
        return (await self._order("resume")).releases[-1].signed.number

    async def forget(self, name: str) -> None:
        """Remove a device from the status, and free its name. One that is running joins again."""
        await self._order("forget", name)

    async def trust(self, *, add: Iterable[StrPath] = (), remove: Iterable[StrPath] = ()) -> None:
        """Change the signers. Both have the files of public keys."""
        added, removed = list(map(load_public, add)), list(map(load_public, remove))
        if not added and not removed:
            raise InputError("give a key to --add or to --remove")
        signed = None
        for _ in range(_MAX_TRIES):
            catalog, trust, key = await self._catalog(unless_listed=signed)
            if signed in catalog.lists:
                return
            signed = Signed.by(key, drafting.signer_list(catalog, trust, added, removed))
            submission = self._submission(catalog, "trust", signed.digest, signed)
            if (await self._client.submit(submission)).kind == "accepted":
                return
        raise _busy()

    async def _catalog(self, unless_listed: Signed | None = None) -> tuple[Catalog, Trust, Key]:
        if not self._key:
            raise InputError("this needs a signer's key; give one to open_fleet")
        catalog = await self._client.catalog()
        trust = self._first_trust.extended(catalog.lists)
        if unless_listed not in catalog.lists:
            trust.check_signer(self._key.public)
        return catalog, trust, self._key

    def _submission(
        self, catalog: Catalog, action: Action, subject: str, statement: Signed | None = None
    ) -> Submission:
        assert self._key
        fleet = self._first_trust.fleet
        order = Order(fleet=fleet, challenge=catalog.challenge, action=action, subject=subject)
        return Submission(Signed.by(self._key, order), statement)

    async def _order(self, action: Action, subject: str = "") -> Catalog:
        for _ in range(_MAX_TRIES):
            catalog, *_ = await self._catalog()
            outcome = await self._client.submit(self._submission(catalog, action, subject))
            if outcome.kind == "accepted":
                return catalog
        raise _busy()

    async def _release(
        self,
        draft: Callable[[Catalog, Trust], Release],
        upload: Callable[[bytes], Awaitable[None]] | None,
    ) -> SignedRelease:
        """It signs again if the hub restarts, but never over another publisher's head."""
        signed, deadline = None, time.monotonic() + self._client.patience
        first_latest: list[str] | None = None
        for _ in range(_MAX_TRIES):
            catalog, trust, key = await self._catalog()
            while catalog.is_receiving and time.monotonic() < deadline:
                first_latest = _latest_of(catalog) if first_latest is None else first_latest
                await asyncio.sleep(4 * POLL_SECONDS)
                catalog, trust, key = await self._catalog()
            if signed and any(each.signed.digest == signed.digest for each in catalog.releases):
                return signed
            if catalog.is_receiving or first_latest not in (None, _latest_of(catalog)):
                number = catalog.known_number + catalog.is_receiving
                raise SwapmeetError(
                    f"someone else is publishing release {number}, so this one was not published; "
                    "to replace theirs, run the command again"
                )
            first_latest, signed = _latest_of(catalog), SignedRelease.by(key, draft(catalog, trust))
            if await self._hand_over(signed, catalog, upload):
                return signed
        raise _busy()

    async def _hand_over(
        self,
        signed: SignedRelease,
        catalog: Catalog,
        upload: Callable[[bytes], Awaitable[None]] | None,
    ) -> bool:
        async def kind_of_outcome() -> str:
            return (await self._client.submit(submission)).kind

        async def until_decided() -> bool:
            while (kind := await kind_of_outcome()) in ("uploading", "copying"):
                await asyncio.sleep(POLL_SECONDS)
            return kind == "accepted"

        key = secrets.token_bytes(KEY_BYTES)
        submission = self._submission(catalog, "publish", signed.digest, signed)
        submission = Submission(submission.order, signed, key if upload else None)
        if await kind_of_outcome() != "uploading" or not upload:
            return await until_decided()
        deciding = asyncio.ensure_future(until_decided())
        await first_of(deciding, upload(key))
        return deciding.result()


def open_fleet(
    invite: Invite,
    key: StrPath | None = None,
    *,
    passphrase: Passphrase = None,
    credentials: Credentials | None = None,
    patience: float = PATIENCE_SECONDS,
) -> AbstractAsyncContextManager[Fleet]:
    """Connect to a fleet's hub. `key` is the file of a signer's key, as `--key` takes it.

    `passphrase` may be a function, which is called only if one is needed.
    """
    signer = None if key is None else load_signer(key, passphrase)

    @asynccontextmanager
    async def opened() -> AsyncIterator[Fleet]:
        async with connect(invite, credentials, patience) as client:
            yield Fleet(client, first_trust(invite), signer)

    return opened()


def _latest_of(catalog: Catalog) -> list[str]:
    return [each.signed.digest for each in catalog.releases[-1:]]


def _busy() -> SwapmeetError:
    return SwapmeetError("the hub kept changing while this was signed; run the command again")
