"""A fleet's messages. Any may be lost, so each side repeats what is so, not what has changed.

A device reports its `Facts`, and the hub answers with its `Plan`. Each is left out once the other
side is known to have it, which makes a heartbeat small.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from ...protocol.base.limits import MAX_NAME_CHARACTERS
from ...protocol.wire.ticket import KEY_BYTES
from ..limits import MAX_DETAIL_CHARACTERS
from ..releases.statements import Digest, Number, Signed, SignedRelease
from .status import DeviceState, FleetStatus

HUB, EVERYONE = "hub", "all"
IDLE_HEARTBEAT_SECONDS = 30
LONGEST_ANSWER_SECONDS = 15.0
LISTS_PER_MESSAGE = 4

Token = Annotated[bytes, Meta(max_length=16)]
"""A few random bytes."""
ExchangeKey = Annotated[bytes, Meta(min_length=KEY_BYTES, max_length=KEY_BYTES)]
_Name = Annotated[str, Meta(max_length=MAX_NAME_CHARACTERS)]
_Lists = Annotated[tuple[Signed, ...], Meta(max_length=LISTS_PER_MESSAGE)]


class Failure(Struct, frozen=True):
    """A release's failure on one device. It stands until the hub names it as pardoned."""

    id: Token
    release: Digest
    number: Number
    text: Annotated[str, Meta(max_length=MAX_DETAIL_CHARACTERS)]


class Evidence(Struct, frozen=True):
    """What a device knows and its hub does not, as after the hub was restored from a backup."""

    lists: _Lists
    release: SignedRelease | None
    receipt: Signed | None


class Facts(Struct, frozen=True, kw_only=True, omit_defaults=True):
    name: _Name
    site: _Name = ""
    state: DeviceState = "empty"
    number: Number = 0
    current: Digest = ""
    """The release that the link points to, whose number that is."""
    subject: Digest = ""
    """The release of the plan that `state` is about."""
    held: Annotated[tuple[Digest, ...], Meta(max_length=4)] = ()
    """The releases that it can serve."""
    can_patch: bool = False
    """It could make the subject from the release that it runs."""
    patch: Digest = ""
    """The id of the subject's patch that it has. It can serve that too."""
    is_transferring: bool = False
    lists: Number = 0
    checked: Token = b""
    """The plan's latest `recheck` that has passed."""
    failure: Failure | None = None
    problem: Annotated[str, Meta(max_length=MAX_DETAIL_CHARACTERS)] = ""
    evidence: Evidence | None = None


class Patch(Struct, frozen=True):
    id: Annotated[str, Meta(pattern=r"\A[0-9a-f]{64}\Z")]
    """That of its manifest."""
    size: Number


class Transfer(Struct, frozen=True, omit_defaults=True):
    """A device's part in an exchange. It uploads to a hub that has lost the content."""

    role: Literal["fetch", "serve", "upload"]
    key: ExchangeKey
    release: Digest
    patch: Patch | None = None
    """If it is this that the exchange is of, and not the release itself."""


class Plan(Struct, frozen=True, kw_only=True, omit_defaults=True):
    name: _Name
    heartbeat_seconds: Annotated[int, Meta(ge=1, le=3600)] = IDLE_HEARTBEAT_SECONDS
    known_number: Number = 0
    known_lists: Number = 0
    lists: _Lists = ()
    release: SignedRelease | None = None
    receipt: Signed | None = None
    may_activate: bool = False
    recheck: Token = b""
    pardoned: Token = b""
    transfer: Transfer | None = None
    answer_seconds: Annotated[float, Meta(ge=1, le=LONGEST_ANSWER_SECONDS)] = 1.0
    """How long the hub may take to answer. Asking again sooner would only slow a busy one."""


class Report(Struct, array_like=True, tag=1):
    run: Token
    serial: Number
    challenge: Token
    """From an answer. It shows that this is no recording."""
    revision: Number
    """Of the plan that it has."""
    facts: Facts | None
    is_leaving: bool = False


class Answer(Struct, array_like=True, tag=2):
    run: Token
    serial: Number
    """Of the latest report that it has heard."""
    challenge: Token
    revision: Number
    plan: Plan | None = None
    is_clone: bool = False
    """Another device that is running has the same key."""


class Call(Struct, array_like=True, tag=3):
    """Asks for a report, at a random time within these seconds."""

    spread_seconds: Annotated[float, Meta(ge=0, le=60)] = 0.0


class Query(Struct, frozen=True):
    about: Literal["catalog", "progress", "status"]


class Submission(Struct, frozen=True):
    order: Signed
    statement: Signed | None = None
    upload: ExchangeKey | None = None


class Request(Struct, array_like=True, tag=4):
    run: Token
    serial: Number
    query: Query | None = None
    submission: Submission | None = None


class Listed(Struct):
    signed: SignedRelease
    rollout: Literal["running", "halted", "done", "replaced"]
    is_held: bool


class Catalog(Struct, kw_only=True, tag="catalog"):
    """All that a publisher needs in order to sign."""

    challenge: Digest
    known_number: Number
    lists: list[Signed]
    releases: list[Listed]
    is_receiving: bool


class Outcome(Struct, tag="outcome"):
    """A `stale` order has to be signed again; an `invalid` one is the user's mistake."""

    kind: Literal["accepted", "uploading", "copying", "stale", "invalid", "failed"]
    text: str = ""


class Reply(Struct, array_like=True, tag=5):
    """With neither of its last two, the hub is there but cannot say yet."""

    run: Token
    serial: Number
    result: Catalog | Outcome | None = None
    status: FleetStatus | None = None


Message = Report | Answer | Call | Request | Reply
Outgoing = tuple[str, Message]
