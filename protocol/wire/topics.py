"""Topics, relative to an exchange's `swapmeet/EXCHANGE/`. No text of a user's goes into one."""

from functools import cache

COORDINATOR = "coordinator"
EVERYONE = "all"
MANIFEST = "manifest"
_DIGITS = 16

ALLOW_ALL = "any ACL must let all parties publish and subscribe to swapmeet/#"
ALLOW_DATA = "its ACL must let every peer publish and subscribe to swapmeet/+/data/#"


def inbox(run: bytes) -> str:
    return f"peer/{run.hex()}"


def data(slot: int) -> str:
    return f"data/{slot // _DIGITS:x}/{slot % _DIGITS:x}"


def is_data(topic: str) -> bool:
    return topic.startswith("data/")


@cache
def data_of_others(slot: int) -> frozenset[str]:
    """Thirty filters that match every slot but this one, whoever joins later.

    MQTT 3.1.1 has no other way to keep a publisher's own messages from it.
    """
    row = slot // _DIGITS
    rows = {f"data/{other:x}/+" for other in range(_DIGITS) if other != row}
    neighbours = {data(row * _DIGITS + other) for other in range(_DIGITS)} - {data(slot)}
    return frozenset(rows | neighbours)
