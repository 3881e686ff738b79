"""Topics, relative to an exchange's `swapmeet/EXCHANGE/`. No text of a user's goes into one."""

from functools import lru_cache

from ..base.limits import MAX_SET_LEVELS

COORDINATOR = "coordinator"
EVERYONE = "all"
MANIFEST = "manifest"
CONTROL_GROUP = "(the control group)"
"""No topic of the broker's: what the coordinator addresses to it is multicast."""
_DIGITS = 16
_FIRST_SINGLE = 1 << 4 * MAX_SET_LEVELS
_MAX_AWS_PREFIX_LEVELS = 2
_LETTERS = "ABCDEFGHIJKLMNOP"  # For the sets within four bits. No slot's topic has them.

ALLOW_ALL = "any ACL must let all parties publish and subscribe to swapmeet/#, below any prefix"
ALLOW_DATA = (
    "its ACL must let every peer publish and subscribe to swapmeet/+/data/#, below any prefix"
)


def inbox(run: bytes) -> str:
    return f"peer/{run.hex()}"


def data(slot: int) -> str:
    return f"data/{slot // _DIGITS:x}/{slot % _DIGITS:x}"


def levels_under(prefix: str) -> int:
    """For a set. They keep its topic to the eight that AWS IoT allows, if the prefix lets any."""
    used = len(prefix.split("/")) if prefix else 0
    return MAX_SET_LEVELS - used if used <= _MAX_AWS_PREFIX_LEVELS else MAX_SET_LEVELS


def bit_of(slot: int, levels: int) -> int:
    """In a large fleet, several peers share one."""
    return 1 << slot % (4 * levels)


def only(slot: int) -> int:
    """A set of one peer, without those that share its bit. The welcome must allow it."""
    return _FIRST_SINGLE + slot


def is_among(slot: int, receivers: int, levels: int) -> bool:
    if receivers >= _FIRST_SINGLE:
        return receivers == only(slot)
    return bool(levels and receivers & bit_of(slot, levels))


def data_to(receivers: int, levels: int) -> str:
    if receivers >= _FIRST_SINGLE:
        return data(receivers - _FIRST_SINGLE)
    return "/".join(["data", *(_LETTERS[receivers >> 4 * level & 15] for level in range(levels))])


@lru_cache(maxsize=1024)
def data_for(slot: int, levels: int) -> frozenset[str]:
    """The eight filters that match every set with this slot's bit."""
    level, place = divmod(slot % (4 * levels), 4)
    letters = [letter for bits, letter in enumerate(_LETTERS) if bits >> place & 1]
    return frozenset(f"data{'/+' * level}/{each}{'/+' * (levels - level - 1)}" for each in letters)


def is_data(topic: str) -> bool:
    return topic.startswith("data/")


def repair(slot: int) -> str:
    return f"{data(slot)}/repair"


@lru_cache(maxsize=1024)
def data_except(slots: frozenset[int]) -> frozenset[str]:
    """Filters that match every slot but these, whoever joins later: thirty, for one slot.

    MQTT 3.1.1 has no other way to keep a publisher's own messages from it.
    """
    split_rows = {slot // _DIGITS for slot in slots}
    rows = {f"data/{row:x}/+" for row in range(_DIGITS) if row not in split_rows}
    neighbours = {row * _DIGITS + column for row in split_rows for column in range(_DIGITS)}
    return frozenset(rows | set(map(data, neighbours - slots)))
