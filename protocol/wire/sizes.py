"""The sizes of MQTT 3.1.1 packets, so that traffic can be counted as the network sees it."""

from collections.abc import Iterable


def packet_size(fixed_bytes: int, strings: Iterable[str] = ()) -> int:
    """A packet with a header, `fixed_bytes` of other fields, and length-prefixed strings."""
    return _with_header(fixed_bytes + sum(2 + len(text.encode()) for text in strings))


def publish_size(topic: str, payload_bytes: int) -> int:
    """A PUBLISH at QoS 0."""
    return _with_header(2 + len(topic.encode()) + payload_bytes)


def _with_header(remaining: int) -> int:
    return 1 + (-(-remaining.bit_length() // 7) or 1) + remaining
