"""Signing with a key that `ssh-agent` holds."""

import os
import socket
import sys
from contextlib import suppress
from dataclasses import dataclass

from ...protocol.errors import SwapmeetError
from .sshsig import ALGORITHM, split, strings

_LIST, _SIGN = b"\x0b", b"\x0d"
_LISTED, _SIGNED = b"\x0c", b"\x0e"
_NO_FLAGS = bytes(4)
_MAX_ANSWER_BYTES = 1 << 18
_LISTING_SECONDS = 5.0
_SIGNING_SECONDS = 120.0  # The agent may ask its user first.


@dataclass(frozen=True)
class AgentKey:
    public: bytes

    def is_held(self) -> bool:
        with suppress(OSError, ValueError):
            listed = _ask(_LIST, _LISTED, _LISTING_SECONDS)
            return strings(ALGORITHM, self.public) in split(listed[4:])[::2]
        return False

    def sign(self, content: bytes) -> bytes:
        request = _SIGN + strings(strings(ALGORITHM, self.public), content) + _NO_FLAGS
        try:
            (signature,) = split(_ask(request, _SIGNED, _SIGNING_SECONDS))
            _, raw = split(signature)
        except (OSError, ValueError) as error:
            raise SwapmeetError(f"ssh-agent did not sign: {error}") from None
        return raw


def _ask(request: bytes, expected: bytes, timeout_seconds: float) -> bytes:
    if sys.platform == "win32":
        raise ValueError("on Windows, give the private key's file instead")
    if not (path := os.environ.get("SSH_AUTH_SOCK")):
        raise ValueError("none is running")
    with socket.socket(socket.AF_UNIX) as agent:
        agent.settimeout(timeout_seconds)
        agent.connect(path)
        agent.sendall(strings(request))
        with agent.makefile("rb") as stream:
            answer = stream.read(min(int.from_bytes(stream.read(4)), _MAX_ANSWER_BYTES))
    if not answer.startswith(expected):
        raise ValueError("it refused")
    return answer[1:]
