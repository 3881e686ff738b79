"""A SHA-256 as publishers give it."""

import re

from ...protocol.errors import InputError


def parse_sha256(text: str) -> bytes:
    """In either case, alone or in a line of `sha256sum`'s, BSD's or a registry's."""
    found = re.findall(r"(?<![0-9A-Za-z])[0-9A-Fa-f]{64}(?![0-9A-Za-z])", text)
    if not found or len(text.strip().splitlines()) > 1:
        raise InputError("--sha256 takes 64 hexadecimal digits, or one line of sha256sum's output")
    return bytes.fromhex(found[-1] if text.lstrip().startswith("SHA256 (") else found[0])
