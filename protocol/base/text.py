"""Text on its way in from people and editors, and on its way out to a terminal or a log."""

import json
import re
import unicodedata

from .symbols import checked_number

_BIDI_OVERRIDES = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")
_BREAK = r"(?:\s|\\[nrt])*"  # Where a pasted ticket was wrapped, also once it has been quoted.
_SECRETS = re.compile(
    rf"(?<=/[a-z2-7]{{8}}#)(?:{_BREAK}[a-z2-7]){{1,32}}[a-z0-9]*"  # A ticket's key, whole or not,
    rf"|(?<=#)(?:{_BREAK}[a-z2-7]){{32}}"  # one in a ticket that is otherwise damaged,
    r"|(?<![a-z0-9])(?=[a-f2-7]*[g-z])[a-z2-7]{32}(?![a-z0-9])"  # one alone,
    r"|(?<![\w-])(?P<code>(?:[0-9a-z]{4}-){3}[0-9a-z]{4})(?![\w-]|\.\w)"  # a code,
    r"|(?<=:/)[^\s:@]{0,256}:[^\s@]{0,256}(?=@)",  # and a URL's user and password.
    re.IGNORECASE,
)

_NOT_ON_WINDOWS = re.compile(
    r'[\x00-\x1f<>:"|?*\\]|[. ]$|^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)',
    re.IGNORECASE,
)


def is_reserved_on_windows(name: str) -> bool:
    return bool(_NOT_ON_WINDOWS.search(name))


def decode(content: bytes, errors: str = "strict") -> str:
    """UTF-8, 16 or 32, with or without a mark. The text must start in ASCII, to show its width."""
    return content.decode(json.detect_encoding(content), errors)


def printable(text: str) -> str:
    """The text, with whatever could steer a terminal written as an escape."""
    return "".join(ascii(c)[1:-1] if _controls(c) else c for c in text)


def without_secrets(text: str) -> str:
    """For messages that quote what was typed, which may be a ticket in the wrong place."""
    return _SECRETS.sub(_hidden, text)


def _hidden(match: re.Match[str]) -> str:
    """A name may have the shape of a code."""
    is_name = match["code"] and checked_number(match["code"].replace("-", "")) is None
    return match[0] if is_name else "[hidden]"


def for_display(message: str) -> str:
    return printable(without_secrets(message))


def _controls(character: str) -> bool:
    category = unicodedata.category(character)
    return category in ("Cc", "Cs", "Zl", "Zp") or character in _BIDI_OVERRIDES
