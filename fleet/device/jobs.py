"""What a device's logic asks of its disk and its shell, one job at a time."""

from dataclasses import dataclass
from typing import Literal

from ...peer import PeerOptions
from ..releases.statements import SignedRelease
from ..wire.messages import Transfer
from .state import State

Hook = Literal["activate", "check"]


@dataclass(frozen=True)
class Save:
    state: State


@dataclass(frozen=True)
class Verify:
    release: SignedRelease


@dataclass(frozen=True)
class Switch:
    """To no release, the link is removed."""

    release: SignedRelease | None


@dataclass(frozen=True)
class Run:
    """The state is saved first, if it can be, so that a command that reboots runs only once."""

    hook: Hook
    release: SignedRelease
    state: State


@dataclass(frozen=True)
class Prune:
    """Others stay too, up to `--keep` and while there is room."""

    needed: frozenset[int]
    incoming: SignedRelease | None


@dataclass(frozen=True)
class Patching:
    """It may take long, so it runs beside the jobs, as an exchange does."""

    release: SignedRelease
    base: SignedRelease
    patch_id: str


@dataclass(frozen=True)
class Exchanging:
    transfer: Transfer
    release: SignedRelease
    options: PeerOptions


@dataclass(frozen=True)
class Result:
    """Of a `Task`. Without an error it has succeeded, unless it was stopped."""

    error: str = ""
    was_stopped: bool = False
    is_patch_useless: bool = False


Job = Save | Verify | Switch | Run | Prune
Task = Exchanging | Patching | Verify
"""Whatever reads or writes a release's content. A worker does these, several at once."""
