"""The sizes of MQTT 3.1.1 packets, so that traffic can be counted as the network sees it."""

from collections.abc import Iterable


def packet_size(fixed_bytes: int, strings: Iterable[str] = ()) -> int:
    """A packet with a header, `fixed_bytes` of other fields, and length-prefixed strings."""
    remaining = fixed_bytes + sum(2 + len(text.encode()) for text in strings)
    return 1 + max(1, -(-remaining.bit_length() // 7)) + remaining


def publish_size(topic: str, payload_bytes: int) -> int:
    """A PUBLISH at QoS 0."""
    return packet_size(payload_bytes, [topic])
