"""Every message of the protocol. docs/protocol.md says when each is sent.

Messages state how things are, not what changed, so any of them can be lost or repeated.
"""

from collections.abc import Set
from enum import IntEnum, IntFlag
from itertools import accumulate
from typing import Annotated, Self

import msgspec
import numpy as np
from msgspec import Meta

from ..base import limits
from ..errors import MessageError

Count = Annotated[int, Meta(ge=0, le=1 << 62)]
Seconds = Annotated[float, Meta(ge=0, le=1e12)]
Slot = Annotated[int, Meta(ge=0, lt=limits.MAX_PEERS)]
Slots = Annotated[list[Slot], Meta(max_length=limits.MAX_PEERS)]
Waves = Annotated[list[Count], Meta(max_length=4 * limits.MAX_OPEN_WAVES)]
Token = Annotated[bytes, Meta(max_length=8)]
Digest = Annotated[bytes, Meta(min_length=32, max_length=32)]
Text = Annotated[str, Meta(max_length=4000)]
Gaps = Annotated[
    list[Annotated[int, Meta(ge=0, lt=limits.MAX_BLOCKS)]],
    Meta(max_length=limits.MAX_GENERATION_BLOCKS),
]
"""Rising block numbers, each as the count of blocks skipped before it."""


def to_gaps(blocks: np.ndarray) -> list[int]:
    return (np.diff(blocks, prepend=-1) - 1).tolist()


def from_gaps(gaps: list[int], block_count: int) -> np.ndarray:
    blocks = [skipped + position for position, skipped in enumerate(accumulate(gaps))]
    if not blocks or blocks[-1] >= block_count:
        raise MessageError("a generation is empty or lies outside the file")
    return np.array(blocks)


def to_matrix(content: bytes | memoryview, width: int) -> np.ndarray:
    if len(content) % width:
        raise MessageError(f"{len(content)} bytes do not make rows of {width}")
    return np.frombuffer(content, np.uint8).reshape(-1, width)


def to_sparse(rows: np.ndarray) -> bytes:
    """For each row, each column and value that is not zero, and then two zeros."""
    ended = np.hstack([rows, np.ones((len(rows), 1), np.uint8)])
    numbers, columns = ended.nonzero()
    pairs = np.stack([columns, ended[numbers, columns]], axis=1)
    pairs[columns == rows.shape[1]] = 0
    return pairs.astype(np.uint8).tobytes()


def from_sparse(content: bytes, width: int) -> np.ndarray:
    columns, values = to_matrix(content, 2).T
    is_end = values == 0
    if (
        not is_end[-1:].all()
        or (columns >= width).any()
        or is_end.sum() > limits.MAX_GENERATION_BLOCKS
    ):
        raise MessageError("sparse rows are cut short, too wide or too many")
    rows = np.zeros((is_end.sum(), width), np.uint8)
    rows[np.cumsum(is_end)[~is_end], columns[~is_end]] = values[~is_end]
    return rows


def to_bitmap(mask: np.ndarray) -> bytes:
    return np.packbits(mask).tobytes()


def slots_to_bitmap(slots: Set[int]) -> bytes:
    bits = sum(1 << (limits.MAX_PEERS - 1 - slot) for slot in slots)
    return bits.to_bytes(limits.MAX_PEERS // 8).rstrip(b"\0")


def has_bit(bitmap: bytes, position: int) -> bool:
    return position // 8 < len(bitmap) and bool(bitmap[position // 8] & 0x80 >> position % 8)


def from_bitmap(bitmap: bytes, length: int) -> np.ndarray:
    if len(bitmap) != -(-length // 8):
        raise MessageError(f"a bitmap of {len(bitmap)} bytes does not cover {length} blocks")
    return np.unpackbits(np.frombuffer(bitmap, np.uint8), count=length).astype(bool)


class Detail(IntEnum):
    """What a peer is asked to advertise."""

    HOLDING = 0
    RANKS = 1
    ORIGIN = 2  # The holding that it began with: for the report, once the sending is over.


class Stage(IntEnum):
    SCANNING = 0
    TRADING = 1
    FINISHING = 2
    COMPLETE = 3


class Ability(IntFlag):
    """What a peer can do beyond the first release. It is sent only what it can read."""

    MULTICAST = 1
    SPARSE = 2
    MERGE = 4


class Question(IntEnum):
    """What a peer is asked while a manifest is being agreed on."""

    NOTHING = 0
    LENGTH = 1
    SURVEY = 2
    BLOCKS = 3
    KEEP = 4


class Via(IntEnum):
    """How packets travel, as two bits."""

    BROKER = 1
    MULTICAST = 2
    BOTH = 3


class Record(msgspec.Struct, array_like=True, omit_defaults=True):
    """A msgpack array of the fields in order. Extra fields at the end are ignored."""


class Offer(Record):
    """Something too large for one message, to be fetched in pieces."""

    digest: Digest
    size: Annotated[int, Meta(ge=1, le=limits.MAX_BLOB_BYTES)]


class Rows(Record):
    """Coded packets that a peer holds, as their coefficients over some blocks."""

    blocks: Gaps
    coefficients: bytes


class Advert(Record):
    """A holding, or with `Detail.RANKS` only the rank in each interleaved generation."""

    known: bytes = b""
    coded: list[Rows] = []
    ranks: list[Count] = []


class Share(Record):
    """One sender's packets in a wave. Without coefficients, the sender draws them."""

    slot: Slot
    count: Annotated[int, Meta(ge=1, le=limits.MAX_GENERATION_BLOCKS)]
    coefficients: bytes = b""
    via: Via = Via.BROKER
    sparse: bytes = b""
    """In place of `coefficients`, where that is shorter and the sender can read it."""


class Grant(Record):
    wave: Count
    blocks: Gaps
    shares: list[Share]
    bundle: bool
    """Whether several packets may share a message. Under loss, they should not."""


class WaveReport(Record):
    """Once `settled`, the peer's rank in the generation; if that is short, also its holding."""

    wave: Count
    sent: bool
    awaiting: Slots
    settled: bool = False
    received: Count = 0
    spoiled: bool = False
    rank: Count = 0
    holding: Advert | None = None


class Traffic(Record):
    """One process's bytes, MQTT headers included."""

    payload: Count = 0
    framing: Count = 0
    control: Count = 0
    mqtt: Count = 0
    padding: Count = 0
    """The part of `payload` that fills up the file's last block."""
    delivered: Count = 0
    forged: Count = 0
    replayed: Count = 0
    truncated: Count = 0
    oversized: Count = 0
    malformed: Count = 0
    taken: Count = 0
    """The payload that has arrived, by either way."""
    taken_by_multicast: Count = 0
    multicast: Count = 0
    """The UDP payload among the bytes published."""
    repair: Count = 0
    copies: Count = 0
    """Payload that went by multicast as well as to the broker."""

    @property
    def published(self) -> int:
        return self.payload + self.framing + self.control + self.mqtt + self.repair + self.copies


class Usage(Record):
    traffic: Traffic = msgspec.field(default_factory=Traffic)
    scan_seconds: Seconds = 0
    finish_seconds: Seconds = 0
    cpu_seconds: Seconds = 0
    peak_memory_bytes: Count = 0


class Seat(Record):
    """A peer's right to multicast. No two runs share a `tenure` under one epoch."""

    tenure: Annotated[int, Meta(ge=0, le=limits.MAX_TENURE)]
    ttl: Annotated[int, Meta(ge=0, le=1)]


class Cast(Record):
    """How the multicast channel is to be used."""

    rate: Count
    """In bytes per second on the wire, of which each sender may use an equal share."""
    senders: Annotated[int, Meta(ge=1, le=limits.MAX_PEERS)]
    peers: Annotated[int, Meta(ge=0, le=limits.MAX_PEERS)]
    loss: Annotated[int, Meta(ge=0, lt=100)] = 0
    """The percentage that senders should expect to lose."""
    pilot: Slot | None = None
    """The receiver whose samples steer the rate."""
    barred: Slots = []
    """Receivers that are to use the broker."""
    is_probing: bool = False
    filler: bytes = b""
    """Only there to be timed, which shows how fast the broker is."""


class Reception(Record):
    """A peer's side of the multicast channel."""

    hears: Annotated[bytes, Meta(max_length=limits.MAX_PEERS // 8)]
    """A bit for each slot, the first in the high bit."""
    received: Count
    expected: Count
    is_sending: bool = False
    fillers: Count = 0


class Need(Record):
    stripe: Annotated[int, Meta(ge=0, lt=1 << 16)]
    count: Annotated[int, Meta(ge=0, lt=256)]
    """How many more datagrams, or 0 if none of the stripe has come."""
    lacking: Annotated[bytes, Meta(max_length=32)] = b""
    """A bit for each original, which matters only once the sender has no fresh parity left."""


class Label(Record):
    """What a file is besides its content. It is no part of the manifest's id."""

    name: Annotated[bytes, Meta(max_length=1024)]
    is_executable: bool
    modified_ns: Annotated[int, Meta(ge=-(1 << 62), le=(1 << 63) - 1)]


class Tagged(Record):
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
    subnet: Annotated[str, Meta(max_length=64)] = ""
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
    seat: Seat | None = None
    sha256: Digest | None = None
    """The manifest is only a guess, and the whole must match this before it is put in place."""


class Refusal(Tagged, tag=3):
    reason: Text

    @classmethod
    def of_old_peer(cls) -> Self:
        return cls("it is too old to take part in a merge; upgrade swapmeet there")

    @classmethod
    def of_name(cls, name: str) -> Self:
        """A peer knows this refusal by its text, which therefore never changes."""
        return cls(f"another peer is named {name}; use --name")


class Fetch(Tagged, tag=4):
    digest: Digest
    pieces: Annotated[list[Count], Meta(max_length=64)]
    is_first: bool = False
    """They have not been asked for before, so any that are on their way will do."""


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
    benched: Slots
    max_message_bytes: Annotated[
        int, Meta(ge=limits.MIN_MESSAGE_BYTES, le=limits.MAX_MESSAGE_BYTES)
    ]
    note: Text
    cast: Cast | None = None
    label: Label | None = None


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
    usage: Usage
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


class Packets(Tagged, tag=8):
    """Combinations of a generation's blocks. With none, it only says what the sender has sent."""

    epoch: Token
    slot: Slot
    finished: Waves
    wave: Count = 0
    blocks: Gaps = []
    coefficients: bytes = b""
    payload: memoryview = memoryview(b"")


class Close(Tagged, tag=9):
    """The exchange is over. The reason is empty if everyone is complete."""

    epoch: Token
    reason: Text
    again: bool = False
    """A merge is to go on with another guess at the manifest."""


class Sample(Tagged, tag=10):
    """What the pilot has seen of the channel since its last sample."""

    run: Token
    microseconds: Annotated[int, Meta(ge=1, le=1 << 40)]
    received: Count
    expected: Count
    received_bytes: Count
    own_bytes: Count
    delay_microseconds: Count
    """The least time that a datagram spent in queues."""


class Repair(Tagged, tag=11):
    """Asks a sender for more datagrams."""

    epoch: Token
    counter: Count
    """The sender's latest datagram that is known to have been sent."""
    needs: Annotated[list[Need], Meta(max_length=limits.MAX_REPAIRS_PER_REQUEST)]


class Ask(Tagged, tag=12):
    """Answers a hello while a manifest is being agreed on. Each `serial` is a new question."""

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


Message = (Hello | Welcome | Refusal | Fetch | Piece | Beacon | Status | Packets | Close) | (
    Sample | Repair | Ask | Answer
)
Outgoing = tuple[str, Message]
"""A topic, and the message to publish on it."""
