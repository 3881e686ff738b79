"""What a publisher signs, given the hub's catalog. It believes no release that no signer signed."""

import os
from collections.abc import Iterable
from pathlib import Path

from msgspec.structs import replace

from ..protocol import InputError, Manifest
from ..protocol.wire.labels import fault_of, label_of
from .limits import MAX_SIGNERS
from .releases.contents import hash_metadata
from .releases.keys import fingerprint, text_of
from .releases.stages import EVERYONE
from .releases.statements import MAX_ANCESTORS, Release, SignerList
from .releases.trust import Trust
from .wire.messages import Catalog, Listed

_MAX_NAME_BYTES = 200  # It leaves room for the files beside it.


def describe(path: Path, manifest: Manifest, fleet: str, **rollout: object) -> Release:
    """`rollout` has the label, the stages and the times. The number is yet to be given."""
    label = label_of(path)
    is_plain = not fault_of(label.name) and len(label.name) <= _MAX_NAME_BYTES
    return Release(
        fleet=fleet,
        number=1,
        name=os.fsdecode(label.name) if is_plain and label.name.isascii() else "release",
        size=manifest.size,
        manifest_id=manifest.id,
        metadata_hash=hash_metadata(manifest),
        is_folder=label.is_folder,
        is_executable=label.is_executable,
        modified_ns=label.modified_ns,
        **rollout,  # pyright: ignore[reportArgumentType]
    )


def numbered(release: Release, catalog: Catalog) -> Release:
    ancestors = [each.signed.digest for each in catalog.releases[-1:]]
    ancestors += [
        digest for each in catalog.releases[-1:] for digest in each.signed.release.ancestors
    ]
    return replace(
        release, number=catalog.known_number + 1, ancestors=tuple(ancestors[:MAX_ANCESTORS])
    )


def rollback_of(catalog: Catalog, trust: Trust) -> Release:
    """A second rollback goes further back than the first."""
    if not catalog.releases:
        raise InputError("nothing has been published yet")
    *earlier, latest = catalog.releases
    if (restored := latest.signed.release.restores) and latest.rollout != "halted":
        earlier = [each for each in earlier if each.signed.number < restored]
    sound = [each for each in _believed(earlier, trust) if each.rollout != "halted"]
    if not sound:
        raise InputError(f"there is no release before {latest.signed.number} that was not halted")
    release = sound[-1].signed.release
    restores = release.restores or release.number
    release = replace(release, stages=(EVERYONE,), soak_seconds=0.0, restores=restores)
    return numbered(release, catalog)


def signer_list(
    catalog: Catalog, trust: Trust, added: Iterable[bytes], removed: Iterable[bytes]
) -> SignerList:
    """It endorses what the fleet already runs, but not a rollout that a removed key has begun."""
    added, removed = list(added), set(removed)
    for key in removed:
        if key in added:
            raise InputError(f"the key {fingerprint(key)} is both to be added and to be removed")
        if key not in trust.keys:
            raise InputError(f"the key {fingerprint(key)} is not a signer, so it cannot be removed")
    keys = [key for key in dict.fromkeys([*trust.keys, *added]) if key not in removed]
    if not keys:
        raise InputError("that would leave no signer; add the new key in the same command")
    if len(keys) > MAX_SIGNERS:
        raise InputError(f"a fleet has at most {MAX_SIGNERS} signers, not {len(keys)}")
    endorsed = [
        each.signed.digest
        for each in _believed(catalog.releases, trust)
        if each.signed.signer not in keys
        and (each.rollout == "done" or each.signed.digest in trust.endorsed)
    ]
    return SignerList(
        fleet=trust.fleet,
        number=len(trust.chain) + 1,
        keys=tuple(map(text_of, keys)),
        endorsed=tuple(endorsed),
    )


def _believed(releases: list[Listed], trust: Trust) -> list[Listed]:
    return [each for each in releases if not trust.fault_of(each.signed)]
