"""What is signed: small JSON texts, each of which names its kind and its fleet."""

from functools import cached_property
from typing import Annotated, Literal, Self, TypeVar

import msgspec
from blake3 import blake3
from msgspec import Meta, Struct

from ...protocol.base.limits import MAX_FILE_BYTES
from ...protocol.errors import InputError
from ...protocol.wire.labels import fault_of
from .. import limits
from . import sshsig
from .stages import parse_stages

FORMAT = 1
NAMESPACE = b"swapmeet-fleet"
MAX_ANCESTORS = 16

Number = Annotated[int, Meta(ge=0, lt=1 << 53)]
Digest = Annotated[str, Meta(max_length=64)]
_Seconds = Annotated[float, Meta(ge=0, le=limits.MAX_SECONDS)]
_Text = Annotated[str, Meta(max_length=limits.MAX_STATEMENT_CHARACTERS)]


class Statement(Struct, frozen=True, kw_only=True, tag_field="kind"):
    format: int = FORMAT
    fleet: Digest


class Release(Statement, frozen=True, kw_only=True, tag="release"):
    number: Annotated[int, Meta(ge=1, lt=1 << 53)]
    label: str
    name: str
    """Of the file or the folder."""
    size: Annotated[int, Meta(ge=0, le=MAX_FILE_BYTES)]
    manifest_id: Annotated[str, Meta(pattern=r"\A[0-9a-f]{64}\Z")]
    metadata_hash: Digest
    is_folder: bool
    is_executable: bool
    modified_ns: Annotated[int, Meta(ge=-(1 << 62), le=(1 << 63) - 1)]
    stages: tuple[str, ...]
    soak_seconds: _Seconds
    silence_seconds: _Seconds
    """For how long a device may be silent after activating."""
    ancestors: Annotated[tuple[Digest, ...], Meta(max_length=MAX_ANCESTORS)] = ()
    """The digests of the releases before, by which a restored hub knows its own future."""
    restores: Number = 0
    """Of a rollback, the release whose content this is."""

    def __post_init__(self) -> None:
        limits.check_text("a label", self.label, limits.MAX_LABEL_CHARACTERS)
        if fault_of(self.name.encode()) or parse_stages(self.stages) != self.stages:
            raise InputError("a release's name or stages are not allowed")

    @property
    def content_id(self) -> tuple[str, str]:
        return self.manifest_id, self.metadata_hash


class SignerList(Statement, frozen=True, kw_only=True, tag="signers"):
    number: Number
    keys: Annotated[tuple[str, ...], Meta(min_length=1, max_length=limits.MAX_SIGNERS)]
    endorsed: tuple[Digest, ...]
    """Releases that stay valid, though whoever signed them may be a signer no more."""


Action = Literal["publish", "halt", "resume", "trust", "forget"]


class Order(Statement, frozen=True, kw_only=True, tag="order"):
    """It is good once, and only at the run of the hub that made the `challenge`."""

    challenge: Digest
    action: Action
    subject: str = ""
    """The digest of the statement that comes with it, or a device's name."""


class Receipt(Statement, frozen=True, kw_only=True, tag="receipt"):
    """The hub's own word that a rollout has passed every stage."""

    release: Digest


S = TypeVar("S", bound=Statement)


class Signed(Struct, frozen=True, dict=True):
    text: _Text
    signature: _Text

    @classmethod
    def by(cls, key: sshsig.Key, statement: Statement) -> Self:
        text = msgspec.json.format(msgspec.json.encode(statement), indent=1) + b"\n"
        return cls(text.decode(), sshsig.sign(key, NAMESPACE, text))

    @cached_property
    def digest(self) -> str:
        return blake3(self.text.encode()).hexdigest(16)

    @cached_property
    def signer(self) -> bytes:
        return sshsig.signer_of(self.signature, NAMESPACE, self.text.encode())

    def read(self, kind: type[S]) -> S:
        """Nothing about the signature is checked."""
        try:
            header = msgspec.json.decode(self.text, type=_Header)
            if header.format != FORMAT:
                raise InputError(f"a statement has format {header.format}; upgrade swapmeet")
            return msgspec.json.decode(self.text, type=kind)
        except (msgspec.DecodeError, RecursionError) as error:
            raise InputError(f"a statement is damaged: {error}") from None


class SignedRelease(Signed, frozen=True, dict=True):
    @cached_property
    def release(self) -> Release:
        return self.read(Release)

    @property
    def number(self) -> int:
        return self.release.number


class _Header(Struct):
    kind: str
    format: int
