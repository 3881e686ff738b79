"""How an exchange is doing. docs/watching.md explains each field."""

from typing import Literal

from msgspec import Struct

FORMAT = 1
ExchangeState = Literal["preparing", "gathering", "running", "serving", "complete", "incomplete"]
PeerState = Literal[
    "scanning", "waiting", "exchanging", "behind", "finishing", "complete", "absent"
]


class PeerStatus(Struct, kw_only=True):
    state: PeerState
    rank: int = 0
    held: str = ""
    began_with: str = ""
    sending: bool = False
    sent_packets: int = 0
    capacity_packets: int | None = None


class ExchangeStatus(Struct, kw_only=True):
    """Its attributes are the keys of `/status.json`."""

    format: int = FORMAT
    state: ExchangeState
    note: str = ""
    size: int = 0
    blocks: int = 0
    block_size: int = 0
    seconds: float = 0.0
    bytes_per_second: int = 0
    sent_packets: int = 0
    bound_packets: int | None = None
    uncoded_packets: int | None = None
    unicast_packets: int | None = None
    published_bytes: int = 0
    delivered_bytes: int = 0
    multicast_bytes: int = 0
    expected_peers: int = 0
    peers: dict[str, PeerStatus] = {}
