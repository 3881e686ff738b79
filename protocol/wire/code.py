"""The short code: typed once, and stretched into a ticket's key."""

import re
import secrets
import unicodedata
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Self

from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from ..base.files import StrPath, explained, write_atomically
from ..base.symbols import ALPHABET, PRIME, checked_number
from ..base.text import decode
from ..errors import InputError
from .ticket import KEY_BYTES

SYMBOLS, _CHECK_BITS, _RANDOM_BITS = 16, 15, 65
_MAX_FILE_BYTES = 4096


@dataclass(frozen=True)
class Code:
    """`str()` gives its text, such as `7c3k-m9qa-x2d0-hv5t`; `repr()` leaves that out."""

    _number: int = field(repr=False)

    @classmethod
    def random(cls) -> Self:
        number = secrets.randbits(_RANDOM_BITS) << _CHECK_BITS
        return cls(number + -number % PRIME)

    @classmethod
    def parse(cls, text: str) -> Self:
        """Case, spaces and dashes do not matter. No error quotes the text."""
        text = unicodedata.normalize("NFKC", text).lower().rpartition("receive")[2]
        symbols = re.sub(r"[\W_]", "", text)
        if len(symbols) != SYMBOLS:
            raise InputError(
                f"the code is mistyped: it should have {SYMBOLS} letters and digits, "
                f"but has {len(symbols)}"
            )
        if (number := checked_number(symbols)) is None:
            raise InputError("the code is mistyped; compare it with the one that the sender shows")
        return cls(number)

    @classmethod
    def load(cls, path: StrPath) -> Self:
        with explained("read", Path(path)), Path(path).open("rb") as file:
            text = decode(file.read(_MAX_FILE_BYTES), "replace")
        try:
            return cls.parse(text)
        except InputError as error:
            raise InputError(f"{path} does not hold a code: {error}") from None

    def save(self, path: StrPath) -> None:
        write_atomically(Path(path), f"{self}\n".encode(), private=True)

    @property
    def _key(self) -> bytes:
        return self._stretched

    @cached_property
    def _stretched(self) -> bytes:
        """Takes 32 MiB of memory for a moment, as does every guess at the code."""
        stretcher = Scrypt(b"swapmeet code 1", KEY_BYTES, n=1 << 15, r=8, p=1)
        return stretcher.derive(str(self).encode())

    def __str__(self) -> str:
        symbols = [ALPHABET[self._number >> 5 * place & 31] for place in range(SYMBOLS)][::-1]
        return "-".join("".join(symbols[start : start + 4]) for start in range(0, SYMBOLS, 4))
