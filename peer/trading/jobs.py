"""The work that a peer's logic asks of its disk and its processor.

The logic fills in a job's request; `Worker.run` fills in the rest and the job is handed back.
Jobs run in the order given, except `Sync` and `Finish`, which may run beside the others.
"""

from dataclasses import dataclass, field

import numpy as np

from ...protocol.content.manifest import BlockIndex, Manifest
from ...protocol.wire.messages import Ask
from .stock import Packet, Recipe


class MismatchError(Exception):
    """The whole file is as its manifest says, and does not have the SHA-256 that it should."""


@dataclass
class Found:
    """What a scan found on disk."""

    index: BlockIndex
    known: np.ndarray
    packets: list[Packet]
    spent: int
    has_surplus: bool = False
    """The user's file has data where the content has none."""


@dataclass(eq=False, kw_only=True)
class Job:
    damaged: bool = False
    """Something that had been verified was read back wrong, and the job was not done."""


@dataclass(eq=False)
class Scan(Job):
    manifest: Manifest
    sha256: bytes | None = None
    found: Found | None = None


@dataclass(eq=False)
class Consult(Job):
    """Answer a merge's question."""

    ask: Ask
    answer: bytes = b""


@dataclass(eq=False)
class Encode(Job):
    """Make packets, after recording that up to `spent` will then have been sent."""

    wave: int
    coefficients: np.ndarray
    recipe: Recipe
    spent: int | None
    payload: np.ndarray | None = None


@dataclass(eq=False)
class Decode(Job):
    """Make these blocks, and write each one that matches the manifest."""

    blocks: np.ndarray
    recipe: Recipe
    right: np.ndarray | None = None
    digests: list[bytes] = field(default_factory=list)
    """If any block came out wrong, the hash of each packet in the recipe."""


@dataclass(eq=False)
class Audit(Job):
    """Hash what suspect packets should have been, now that their blocks are known."""

    recipe: Recipe
    digests: list[bytes] = field(default_factory=list)


@dataclass(eq=False)
class Spill(Job):
    """Move packets that cannot be decoded yet to disk."""

    packets: list[Packet]


@dataclass(eq=False)
class RecordSpent(Job):
    """Store the exact count of packets sent, where `Encode` stored one that may be too high."""

    packets: int


@dataclass(eq=False)
class Sync(Job):
    """Write out what has been gathered while the exchange runs, rather than all at its end."""


@dataclass(eq=False)
class Finish(Job):
    """Check the whole file once more and put it in place."""

    kept_old: bool = False
    mismatch: bool = False
