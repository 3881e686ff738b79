"""The report of one exchange, as it is stored. docs/measuring.md explains each field."""

import json
from pathlib import Path
from typing import Annotated, Self

import msgspec
from msgspec import Meta, Struct

from ..protocol.errors import InputError
from ..protocol.files import StrPath, explained, file_size, write_atomically
from ..protocol.limits import MAX_PEERS, MIB

FORMAT = 1
_MAX_FILE_BYTES = 64 * MIB

Count = Annotated[int, Meta(ge=0, le=1 << 62)]
Amount = Annotated[float, Meta(ge=0)]


class Overhead(Struct, kw_only=True):
    """Bytes, adding up to `published_bytes`."""

    bound: Count
    terms: Count
    generations: Count
    resent: Count
    padding: Count
    framing: Count
    control: Count
    mqtt: Count


class ProcessReport(Struct, kw_only=True):
    published_bytes: Count
    delivered_bytes: Count
    cpu_seconds: Amount
    peak_memory_bytes: Count
    dropped_messages: dict[str, Count]


class PeerReport(ProcessReport, kw_only=True):
    sent_packets: Count
    complete: bool
    optimal_packets: Count | None
    capacity_packets: Count | None
    weight: Amount
    exponent: Amount
    faulty: bool
    scan_seconds: Amount
    finish_seconds: Amount
    held: list[Annotated[float, Meta(ge=0, le=1)]]
    ranks: list[tuple[float, Count]]


class Report(Struct, kw_only=True):
    """Its attributes are the keys of the JSON that `--report` writes."""

    format: int
    manifest_id: str
    size: Count
    blocks: Count
    block_size: Annotated[int, Meta(ge=1, le=MIB)]
    objective: str
    schedule: str
    complete: bool
    reason: str
    bound_packets: Count
    sent_packets: Count
    uncoded_packets: Count
    unicast_packets: Count
    cost: Amount
    optimal_cost: Amount | None
    published_bytes: Count
    delivered_bytes: Count
    control_bytes: Count
    overhead: Overhead
    gather_seconds: Amount
    exchange_seconds: Amount
    close_seconds: Amount
    coordinator: ProcessReport
    peers: Annotated[dict[str, PeerReport], Meta(max_length=MAX_PEERS)]

    def save(self, path: StrPath) -> None:
        """One line for each key, and for each peer."""
        fields = msgspec.to_builtins(self)
        peers = _lines(fields.pop("peers"), "    ")
        text = f'{{\n{_lines(fields, "  ")},\n  "peers": {{\n{peers}\n  }}\n}}\n'
        write_atomically(Path(path), text.encode())

    @classmethod
    def load(cls, path: StrPath) -> Self:
        path = Path(path)
        if file_size(path) > _MAX_FILE_BYTES:
            raise InputError(f"{path} is too large to be a report")
        with explained("read", path):
            content = path.read_bytes()
        try:
            text = content.decode(json.detect_encoding(content))
            if (version := msgspec.json.decode(text, type=_Versioned).format) != FORMAT:
                raise InputError(f"it has format {version}; upgrade swapmeet")
            return msgspec.json.decode(text, type=cls)
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            raise InputError(f"cannot read {path} as a report: {error}") from None


class _Versioned(Struct):
    format: int


def _lines(fields: dict[str, object], indent: str) -> str:
    return ",\n".join(
        f"{indent}{json.dumps(key, ensure_ascii=False)}: {json.dumps(value, ensure_ascii=False)}"
        for key, value in fields.items()
    )
