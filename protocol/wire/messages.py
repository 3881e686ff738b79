"""Every message of the protocol. docs/protocol.md says when each is sent.

Messages state how things are, not what changed, so any of them can be lost or repeated.
"""

from typing import Annotated, Self

import msgspec
from msgspec import Meta

from ..base import limits
from .records import (
    MAX_SPANS,
    ChannelSettings,
    Count,
    Detail,
    Digest,
    Gaps,
    Grant,
    Label,
    Need,
    Offer,
    Permit,
    Question,
    Receivers,
    Reception,
    Slot,
    Slots,
    Span,
    Stage,
    Subnet,
    Text,
    Token,
    Usage,
    WaveReport,
    Waves,
)


class Tagged(msgspec.Struct, array_like=True, omit_defaults=True):
    """A whole message: its array starts with a number for its kind."""


class Hello(Tagged, tag=1):
    """Asks to join the coordinator of this epoch. Any other coordinator answers with a beacon."""

    epoch: Token
    run: Token
    name: Annotated[str, Meta(min_length=1, max_length=limits.MAX_NAME_CHARACTERS)]
    weight: Annotated[float, Meta(gt=0, le=limits.MAX_WEIGHT)] | None = None
    exponent: Annotated[float, Meta(ge=1, le=limits.MAX_EXPONENT)] | None = None
    capacity_bytes: Count | None = None
    resumed: bool = False
    """The exchange had started under an earlier coordinator."""
    abilities: Count = 0
    subnet: Subnet = ""
    would_leave: bool = False
    """It asks to be let go once it is complete and nobody depends on it alone."""


class Welcome(Tagged, tag=2):
    """Admits a peer. Each new `serial` asks for a fresh advert."""

    epoch: Token
    serial: Count
    slot: Slot
    manifest: Offer
    detail: Detail
    generation_blocks: Annotated[int, Meta(ge=1, le=limits.MAX_GENERATION_BLOCKS)]
    spent: Count
    permit: Permit | None = None
    sha256: Digest | None = None
    """The manifest is only a guess, and the whole must match this before it is put in place."""
    brief: Offer | None = None
    """To be fetched in place of the manifest."""
    levels: Annotated[int, Meta(ge=0, le=limits.MAX_SET_LEVELS)] = 0
    """Of the topics for sets of receivers. With 0, the coordinator is of the first release."""
    has_singles: bool = False
    """A set may be of one peer, and then has that peer's topic."""


class Refusal(Tagged, tag=3):
    reason: Text

    @classmethod
    def of_old_peer(cls, exchange: str = "a merge") -> Self:
        return cls(f"it is too old to take part in {exchange}; upgrade swapmeet there")

    @classmethod
    def of_name(cls, name: str) -> Self:
        """A peer knows this refusal by its text, which therefore never changes."""
        return cls(f"another peer is named {name}; use --name")


class Fetch(Tagged, tag=4):
    digest: Digest
    pieces: Annotated[list[Count], Meta(max_length=64)]
    is_first: bool = False
    """They have not been asked for before, so any that are on their way will do."""
    run: Token = b""


class Piece(Tagged, tag=5):
    digest: Digest
    index: Count
    content: bytes


class Beacon(Tagged, tag=6):
    """The coordinator's heartbeat. Waves up to `horizon` that are not `open` are over."""

    epoch: Token
    serial: Count
    horizon: Count
    open: Annotated[dict[Count, Slots], Meta(max_length=limits.MAX_OPEN_WAVES)]
    """Each open wave, with the senders that are excused from it."""
    grants: list[Grant]
    nudge: bool
    deferred: Slots
    """Slow receivers, which are served after the others."""
    max_message_bytes: Annotated[
        int, Meta(ge=limits.MIN_MESSAGE_BYTES, le=limits.MAX_MESSAGE_BYTES)
    ]
    note: Text
    channel: ChannelSettings | None = None
    label: Label | None = None
    is_mixed: bool = False
    """Some peer knows no sets, so packets may also come on their senders' own topics."""
    heartbeat_seconds: Annotated[int, Meta(ge=1, le=60)] = 1
    """For statuses and for beacons. It is more than 1 in a crowd."""


class Status(Tagged, tag=7):
    """A peer's heartbeat, and the only acknowledgement that there is."""

    epoch: Token
    run: Token
    serial: Count
    welcome: Count
    stage: Stage
    revision: Count
    advert: Offer | None
    listening: bool
    leaving: bool
    usage: Usage | None
    rank: Count = 0
    spent: Count = 0
    rescans: Count = 0
    horizon: Count = 0
    waves: list[WaveReport] = []
    missing_grants: Waves = []
    accused: Slots = []
    surplus: bool = False
    """The peer's file had data where the content has none."""
    kept_old: bool = False
    backlogged: bool | None = None
    """Whether data may be on its way to or from this peer. None from a peer that cannot tell."""
    reception: Reception | None = None
    mismatch: bool = False
    """The whole file is there, and does not have the welcome's SHA-256."""
    fetching: bool = False
    """It is subscribed to the manifest's topic."""
    is_mixed: bool = False
    """It has followed a beacon that says so."""
    content: bytes = b""
    """That of a short advert, the first time that it is offered."""


class Packets(Tagged, tag=8):
    """Combinations of a generation's blocks. With none, it only says what the sender has sent."""

    epoch: Token
    slot: Slot
    finished: Waves
    wave: Count = 0
    blocks: Gaps = []
    coefficients: bytes = b""
    payload: memoryview = memoryview(b"")
    to: Receivers | None = None
    """With a set, blocks and coefficients are left to the grant, and payload may be compressed."""
    first: Count = 0
    count: Annotated[int, Meta(ge=0, le=limits.MAX_GENERATION_BLOCKS)] = 0
    """Which of the share's packets these are."""


class Close(Tagged, tag=9):
    """The exchange is over. The reason is empty if everyone is complete."""

    epoch: Token
    reason: Text
    again: bool = False
    """A merge is to go on with another guess at the manifest."""
    warning: Text = ""
    """What a peer's user should know even if the peer is complete."""


class Sample(Tagged, tag=10):
    """What the limiting receiver has seen of the channel since its last sample."""

    run: Token
    microseconds: Annotated[int, Meta(ge=1, le=1 << 40)]
    received: Count
    expected: Count
    received_bytes: Count
    own_bytes: Count
    delay_microseconds: Count
    """The least time that a datagram spent in queues."""
    fullness: Annotated[int, Meta(ge=0, le=100)] = 0
    """The percentage of its socket's buffer that was waiting to be read, at the most."""
    gaps: Count = 0
    """In how many runs the datagrams were lost."""


class Repair(Tagged, tag=11):
    """Asks a sender for more datagrams."""

    epoch: Token
    counter: Count
    """The sender's latest datagram that is known to have been sent."""
    needs: Annotated[list[Need], Meta(max_length=limits.MAX_REPAIRS_PER_REQUEST)]


class Ask(Tagged, tag=12):
    """A question about what is on a peer's disk. Each `serial` is a new one."""

    epoch: Token
    serial: Count
    question: Question
    block_size: Annotated[int, Meta(ge=limits.MIN_BLOCK_BYTES, le=limits.MAX_BLOCK_BYTES)] = 1024
    blocks: Gaps = []
    content: bytes = b""


class Answer(Tagged, tag=13):
    run: Token
    serial: Count
    offer: Offer


class RollingRequest(Tagged, tag=14):
    """Asks for the rolling hashes, until an offer comes."""

    run: Token


class RollingOffer(Tagged, tag=15):
    offer: Offer | None
    """None if nobody can give them."""


class Losses(Tagged, tag=16):
    """Which datagrams a receiver has missed. It feeds only the report."""

    epoch: Token
    spans: Annotated[list[Span], Meta(max_length=MAX_SPANS)]


Message = (Hello | Welcome | Refusal | Fetch | Piece | Beacon | Status | Packets | Close) | (
    Sample | Repair | Ask | Answer | RollingRequest | RollingOffer | Losses
)
Outgoing = tuple[str, Message]
"""A topic, and the message to publish on it."""
