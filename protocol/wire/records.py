"""The parts that messages are made of, each with the bounds that a reader checks."""

from enum import IntEnum, IntFlag
from typing import Annotated

import msgspec
from msgspec import Meta

from ..base import limits

MAX_SUBNETS = 8
MAX_SPANS = 2 * limits.MAX_PEERS
MAX_MISSED = 4096

Count = Annotated[int, Meta(ge=0, le=1 << 62)]
Seconds = Annotated[float, Meta(ge=0, le=1e12)]
Counter = Annotated[int, Meta(ge=0, le=1 << 32)]
Incarnation = Annotated[int, Meta(ge=0, le=limits.MAX_INCARNATION)]
Slot = Annotated[int, Meta(ge=0, lt=limits.MAX_PEERS)]
Slots = Annotated[list[Slot], Meta(max_length=limits.MAX_PEERS)]
Waves = Annotated[list[Count], Meta(max_length=4 * limits.MAX_OPEN_WAVES)]
Rank = Annotated[int, Meta(ge=1, le=limits.MAX_GENERATION_BLOCKS)]
Receivers = Annotated[int, Meta(ge=0, lt=(1 << 4 * limits.MAX_SET_LEVELS) + limits.MAX_PEERS)]
"""A set, as the bits that `topics.bit_of` gives its members."""
Token = Annotated[bytes, Meta(max_length=8)]
Subnet = Annotated[str, Meta(max_length=64)]
Digest = Annotated[bytes, Meta(min_length=32, max_length=32)]
Text = Annotated[str, Meta(max_length=4000)]
Gaps = Annotated[
    list[Annotated[int, Meta(ge=0, lt=limits.MAX_BLOCKS)]],
    Meta(max_length=limits.MAX_GENERATION_BLOCKS),
]
"""Rising block numbers, each as the count of blocks skipped before it."""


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
    BRIEFS = 8  # And with them folders and rolling hashes.
    SHORT_HASHES = 16
    ZSTD = 32
    SETS = 64
    CROWDS = 128  # Slower heartbeats, speakers, and control by multicast.


class Question(IntEnum):
    """What a peer is asked: all but the last while a manifest is being agreed on."""

    NOTHING = 0
    LENGTH = 1
    SUMMARIES = 2
    BLOCKS = 3
    KEEP = 4
    ROLLING = 5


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
    count: Rank
    coefficients: bytes = b""
    via: Via = Via.BROKER
    sparse: bytes = b""
    """In place of `coefficients`, where that is shorter and the sender can read it."""
    runs: Annotated[
        list[tuple[Rank, Receivers]], Meta(max_length=limits.MAX_GENERATION_BLOCKS)
    ] = []
    """How many packets in turn go to which set. With none, all go to the sender's own topic."""


class Grant(Record):
    wave: Count
    blocks: Gaps
    shares: list[Share]
    bundle: bool
    """Whether several packets may share a message. Under loss, they should not."""
    compress: bool = False
    """Whether shares that have `runs` may be compressed."""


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
    saved: Count = 0
    """How much more `payload` would be without compression."""
    delivered_payload: Count = 0
    delivered_framing: Count = 0
    delivered_control: Count = 0
    delivered_mqtt: Count = 0
    """These four add up to `delivered`, but for frames that were dropped."""
    datagrams: Count = 0
    """That were sent."""
    segments: Count = 0
    """Of TCP, in both directions, where the system counts them."""
    joins: Count = 0
    """Of multicast groups."""
    heartbeats: Count = 0
    """Those of a peer's `datagrams` that had no data."""

    @property
    def published(self) -> int:
        return self.payload + self.framing + self.control + self.mqtt + self.repair + self.copies


class Usage(Record):
    traffic: Traffic = msgspec.field(default_factory=Traffic)
    scan_seconds: Seconds = 0
    finish_seconds: Seconds = 0
    cpu_seconds: Seconds = 0
    peak_memory_bytes: Count = 0


class Permit(Record):
    """A peer's right to multicast. No two runs share an `incarnation` under one epoch."""

    incarnation: Incarnation
    ttl: Annotated[int, Meta(ge=0, le=1)]


class ChannelSettings(Record):
    """How the multicast channel is to be used."""

    rate: Count
    """In bytes per second on the wire, of which each sender may use an equal share."""
    senders: Annotated[int, Meta(ge=1, le=limits.MAX_PEERS)]
    peers: Annotated[int, Meta(ge=0, le=limits.MAX_PEERS)]
    loss: Annotated[int, Meta(ge=0, lt=100)] = 0
    """The percentage that senders should expect to lose."""
    limiting_receiver: Slot | None = None
    """The receiver whose samples steer the rate."""
    excluded: Slots = []
    """Receivers that are to use the broker."""
    is_probing: bool = False
    speed_test: bytes = b""
    """Only there to be timed, which shows how fast the broker is."""
    subnets: Annotated[list[tuple[Subnet, Count]], Meta(max_length=MAX_SUBNETS)] = []
    """Where peers are, and how many, the best to multicast on first. Empty if all are on one."""
    speakers: Slots | None = None
    """In a crowd, only these send heartbeats. The others listen."""
    reporter_step: Annotated[int, Meta(ge=0, le=limits.MAX_PEERS)] = 0
    """Slots that are multiples of this are to report their losses. At 0, none is."""


class Reception(Record):
    """A peer's side of the multicast channel."""

    hears: Annotated[bytes, Meta(max_length=limits.MAX_PEERS // 8)]
    """A bit for each slot, the first in the high bit."""
    received: Count
    expected: Count
    is_sending: bool = False
    speed_tests: Count = 0
    subnet: Subnet = ""
    """The one that it multicasts on, if that is not the one in its hello."""
    hears_coordinator: bool = False


class Span(Record):
    """Consecutive datagrams of one sender's data, for all of which a receiver was listening."""

    slot: Slot
    incarnation: Incarnation
    first: Counter
    count: Counter
    missed: Annotated[list[Counter], Meta(max_length=MAX_MISSED)] = []
    """Each as the count of those that arrived since the one before."""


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
    is_folder: bool = False
