"""What a device's logic asks of its disk and its shell, one job at a time."""

from dataclasses import dataclass
from typing import Literal

from ..releases.statements import SignedRelease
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


Job = Save | Verify | Switch | Run | Prune
