"""OpenSSH's Ed25519 keys, as users keep them. A public key is its 32 bytes."""

import base64
import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Self

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ...protocol.base.files import StrPath, explained
from ...protocol.base.text import decode
from ...protocol.errors import InputError
from .agent import AgentKey
from .sshsig import ALGORITHM, KEY_BYTES, Key, split, strings

Passphrase = str | Callable[[], str] | None
"""A function is called only if the passphrase is needed."""

_MAX_FILE_BYTES = 1 << 16
_PRIVATE = re.compile(r"-----BEGIN OPENSSH PRIVATE KEY-----(.*?)-----END", re.DOTALL)
_PRIVATE_MAGIC = b"openssh-key-v1\0"
_PUBLIC = re.compile(r"(?<![\w/+])AAAA[A-Za-z0-9+/]{40,}={0,2}")
_ADVICE = "make one with `ssh-keygen -t ed25519`"


class LocalKey:
    def __init__(self, private: Ed25519PrivateKey | None = None) -> None:
        self._private = private or Ed25519PrivateKey.generate()
        self.public = self._private.public_key().public_bytes_raw()

    @classmethod
    def from_text(cls, text: str, passphrase: str | None = None) -> Self:
        """Raises `ValueError`."""
        # A device's worker has no key, and this takes 1.5 MB.
        from cryptography.hazmat.primitives import serialization

        secret = passphrase.encode(errors="surrogateescape") if passphrase else None
        try:
            private = serialization.load_ssh_private_key(text.encode(), secret)
        except (TypeError, UnsupportedAlgorithm) as error:
            raise ValueError(str(error)) from None
        if not isinstance(private, Ed25519PrivateKey):
            raise ValueError("it is not an Ed25519 key")
        return cls(private)

    def to_bytes(self) -> bytes:
        from cryptography.hazmat.primitives import serialization

        return self._private.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.OpenSSH,
            serialization.NoEncryption(),
        )

    def sign(self, content: bytes) -> bytes:
        return self._private.sign(content)


def text_of(public: bytes) -> str:
    """As in a `.pub` file."""
    return f"{ALGORITHM.decode()} {base64.b64encode(strings(ALGORITHM, public)).decode()}"


def fingerprint(public: bytes) -> str:
    """As `ssh-keygen -l` prints it."""
    digest = hashlib.sha256(strings(ALGORITHM, public)).digest()
    return f"SHA256:{base64.b64encode(digest).decode().rstrip('=')}"


def load_public(path: StrPath) -> bytes:
    return public_in(_read(path), str(path))


def load_signer(path: StrPath, passphrase: Passphrase = None) -> Key:
    """A public key, or a private one with a passphrase, is first looked for in `ssh-agent`."""
    in_agent = AgentKey(public_in(text := _read(path), str(path)))
    if not (private := _PRIVATE.search(text)):
        if not in_agent.is_held():
            raise InputError(
                f"{path} is a public key, and ssh-agent does not have its private key; "
                "give that as --key, or add it with ssh-add"
            )
        return in_agent
    secret = None
    if _header_of(private[1])[0] != b"none":
        if in_agent.is_held():
            return in_agent
        if not (secret := passphrase() if callable(passphrase) else passphrase):
            raise InputError(
                f"{path} has a passphrase; add the key to ssh-agent, or set SWAPMEET_PASSPHRASE"
            )
    try:
        return LocalKey.from_text(text, secret)
    except ValueError as error:
        cause = "the passphrase is wrong" if secret and "checksum" in str(error) else error
        raise InputError(f"cannot use {path}: {cause}") from None


def public_in(text: str, place: str) -> bytes:
    """A private key's file has the public one too, outside what its passphrase protects."""
    blobs: set[bytes] = set()
    with suppress(ValueError):
        if private := _PRIVATE.search(text):
            blobs = {_header_of(private[1])[1]}
        elif "-----" not in text:
            lines = (line for line in text.splitlines() if not line.lstrip().startswith("#"))
            blobs = set(map(base64.b64decode, _PUBLIC.findall("\n".join(lines))))
        if len(blobs) == 1:
            kind, public, *rest = split(blobs.pop())
            if kind == ALGORITHM and len(public) == KEY_BYTES and not rest:
                return public
            blobs = {kind} - {ALGORITHM}
    if len(blobs) > 1:
        raise InputError(f"{place} has {len(blobs)} keys; give each in a file of its own")
    if blobs:
        kind = blobs.pop()[:40].decode(errors="replace")
        raise InputError(f"{place} is a key of the kind {kind}, not Ed25519; {_ADVICE}")
    raise InputError(f"{place} is not a key in OpenSSH's format; {_ADVICE}")


def _header_of(encoded: str) -> tuple[bytes, bytes]:
    """The cipher's name and the public key. Raises `ValueError`."""
    rest, fields = base64.b64decode(encoded).removeprefix(_PRIVATE_MAGIC), []
    for skipped in (0, 0, 0, 4):  # The cipher, the KDF and its options; a count, and the key.
        end = skipped + 4 + int.from_bytes(rest[skipped : skipped + 4])
        (field,) = split(rest[skipped:end])
        rest, fields = rest[end:], [*fields, field]
    return fields[0], fields[-1]


def _read(path: StrPath) -> str:
    with explained("read", Path(path)), Path(path).open("rb") as file:
        return decode(file.read(_MAX_FILE_BYTES), "replace")
