"""Checks on what users state about a peer or an exchange, shared by every way of stating it."""

import math

from ..errors import InputError
from .limits import MAX_EXPONENT, MAX_NAME_CHARACTERS, MAX_PEERS, MAX_WEIGHT
from .text import printable, without_secrets


def check_name(name: str) -> None:
    if "#" in name and without_secrets(name) != name:
        raise InputError("a peer's name must not be a ticket; give that as --ticket")
    if not name.strip() or len(name) > MAX_NAME_CHARACTERS or printable(name) != name:
        raise InputError(
            f"a peer's name must be 1 to {MAX_NAME_CHARACTERS} printable characters, not {name!r}"
        )


def check_cost(weight: float | None, exponent: float | None) -> None:
    if weight is not None and not 0 < weight <= MAX_WEIGHT:
        raise InputError(f"a weight must be above 0 and at most {MAX_WEIGHT:g}, not {weight:g}")
    if exponent is not None and not 1 <= exponent <= MAX_EXPONENT:
        raise InputError(
            f"an exponent must be from 1 (below it, the cost is concave) to {MAX_EXPONENT:g}, "
            f"not {exponent:g}"
        )


def check_peer_count(peers: int) -> None:
    if not 1 <= peers <= MAX_PEERS:
        raise InputError(f"an exchange takes 1 to {MAX_PEERS} peers, not {peers}")


def check_range(what: str, value: float | None, least: float, most: float = math.inf) -> None:
    if value is not None and not least <= value <= most:
        allowed = f"at least {least:,}" if most == math.inf else f"from {least:,} to {most:,}"
        raise InputError(f"{what} must be {allowed}, not {value:,}")
