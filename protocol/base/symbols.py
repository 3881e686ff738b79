"""The symbols in which a code is written, and their checksum."""

ALPHABET = "0123456789abcdefghjkmnpqrstvwxyz"  # Crockford's, which has no look-alikes.
PRIME = 32749  # A code is a multiple, so that one wrong or two swapped symbols always show.
_LOOK_ALIKES = str.maketrans("oil", "011")


def checked_number(symbols: str) -> int | None:
    """None if they are not a code's."""
    digits = [ALPHABET.find(symbol) for symbol in symbols.lower().translate(_LOOK_ALIKES)]
    number = sum(digit << 5 * place for place, digit in enumerate(reversed(digits)))
    return None if min(digits) < 0 or number % PRIME else number
