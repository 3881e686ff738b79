"""The bounds of a fleet. Beyond them, input is refused before any work is done."""

from ..protocol.base.limits import MAX_NAME_CHARACTERS
from ..protocol.base.text import printable
from ..protocol.errors import InputError

MAX_DEVICES = 10_000
MAX_NODES = 16
MAX_SIGNERS = 16
MAX_SIGNER_LISTS = 1000
MAX_STAGES = 16
MAX_LABEL_CHARACTERS = 128
MAX_STATEMENT_CHARACTERS = 4096
MAX_DETAIL_CHARACTERS = 1000
"""Of a problem's description, or of the end of a command's output."""
MAX_SECONDS = 30 * 24 * 3600
"""Of a soak, and of any time limit."""


def check_text(what: str, text: str, most_characters: int = MAX_NAME_CHARACTERS) -> None:
    if len(text) > most_characters:
        raise InputError(f"{what} has at most {most_characters} characters, not {len(text):,}")
    if printable(text) != text:
        raise InputError(f"{what} must be one line of printable text, which {text!a} is not")
