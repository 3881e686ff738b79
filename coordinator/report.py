"""The report of one exchange, as it is stored. docs/measuring.md explains each field."""

import json
from pathlib import Path
from typing import Annotated, Literal, Self

import msgspec
from msgspec import Meta, Struct

from ..protocol.base.files import StrPath, explained, file_size, write_atomically
from ..protocol.base.limits import MAX_EXPONENT, MAX_PEERS, MAX_WEIGHT, MIB
from ..protocol.base.text import decode
from ..protocol.errors import InputError

FORMAT = 1
_MAX_FILE_BYTES = 16 * MIB
_MAX_SERIES = 4096
_MAX_SECONDS = 1e15

# The bounds are far beyond any exchange, and keep sums and products of the figures finite.
Count = Annotated[int, Meta(ge=0, le=1 << 62)]
Seconds = Annotated[float, Meta(ge=0, le=_MAX_SECONDS)]
Moment = Annotated[float, Meta(ge=-_MAX_SECONDS, le=_MAX_SECONDS)]
Cost = Annotated[float, Meta(ge=0, le=1e200)]
Text = Annotated[str, Meta(max_length=1 << 16)]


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
    repair: Count = 0
    copies: Count = 0
    compression: Annotated[int, Meta(ge=-(1 << 62), le=0)] = 0
    """What it has saved, and so below zero. The parts above count packets at their full size."""


class Delivery(Struct, kw_only=True):
    """Bytes, adding up to `delivered_bytes`."""

    needed: Count
    unneeded: Count
    framing: Count
    control: Count
    mqtt: Count
    unexplained: Count


class ProcessReport(Struct, kw_only=True):
    published_bytes: Count
    delivered_bytes: Count
    cpu_seconds: Seconds
    peak_memory_bytes: Count
    dropped_messages: dict[str, Count]
    multicast_bytes: Count = 0


class PeerReport(ProcessReport, kw_only=True):
    sent_packets: Count
    complete: bool
    optimal_packets: Count | None
    capacity_packets: Count | None
    weight: Annotated[float, Meta(ge=0, le=MAX_WEIGHT)]
    exponent: Annotated[float, Meta(ge=0, le=MAX_EXPONENT)]
    faulty: bool
    scan_seconds: Seconds
    finish_seconds: Seconds
    held: Annotated[list[Annotated[float, Meta(ge=0, le=1)]], Meta(max_length=_MAX_SERIES)]
    ranks: Annotated[list[tuple[Moment, Count]], Meta(max_length=_MAX_SERIES)]
    multicast: Annotated[float, Meta(ge=0, le=1)] = 0.0


class Provenance(Struct, kw_only=True):
    """What produced a report. It has no address, key, code or password."""

    version: Text
    kernel: Text
    machine: Text
    options: dict[Text, Text | float | int | bool | None]
    pattern: Text | None = None
    seed: Annotated[int, Meta(ge=0)] | None = None


class Report(Struct, kw_only=True):
    """Its attributes are the keys of the JSON that `--report` writes."""

    format: int
    manifest_id: Text
    size: Count
    blocks: Count
    block_size: Annotated[int, Meta(ge=1, le=MIB)]
    objective: Literal["fair", "cost"]
    schedule: Literal["planned", "rounds"]
    complete: bool
    reason: Text
    bound_packets: Count
    sent_packets: Count
    uncoded_packets: Count
    unicast_packets: Count
    cost: Cost
    optimal_cost: Cost | None
    published_bytes: Count
    delivered_bytes: Count
    multicast_bytes: Count = 0
    medium_bytes: Count = 0
    header_bytes: Count = 0
    unheard_bytes: Count = 0
    multicast_would_save_bytes: Count = 0
    agreement_bytes: Count = 0
    control_bytes: Count
    overhead: Overhead
    delivery: Delivery | None = None
    gather_seconds: Seconds
    exchange_seconds: Seconds
    close_seconds: Seconds
    provenance: Provenance | None = None
    coordinator: ProcessReport
    peers: Annotated[dict[Text, PeerReport], Meta(max_length=MAX_PEERS)]

    def __post_init__(self) -> None:
        self.medium_bytes = self.medium_bytes or self.published_bytes + self.delivered_bytes

    def save(self, path: StrPath) -> None:
        write_atomically(Path(path), json_of(self).encode())

    @classmethod
    def load(cls, path: StrPath) -> Self:
        path = Path(path)
        if file_size(path) > _MAX_FILE_BYTES:
            raise InputError(f"{path} is over {_MAX_FILE_BYTES // MIB} MiB, too large for a report")
        with explained("read", path):
            content = path.read_bytes()
        try:
            text = decode(content)
            if not text.strip():
                raise InputError("it is empty")
            version = msgspec.json.decode(text, type=_Versioned, strict=False).format
            if version != FORMAT:
                raise InputError(f"it has format {version}; upgrade swapmeet")
            return msgspec.json.decode(text, type=cls, strict=False)  # Some write 6 as 6.0.
        except UnicodeDecodeError as error:
            raise InputError(f"cannot read {path}: save it as UTF-8 ({error})") from None
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            raise InputError(f"cannot read {path} as a report: {error}") from None


class _Versioned(Struct):
    format: int


def json_of(report: Report) -> str:
    """One line for each key, and for each peer."""
    fields = msgspec.to_builtins(report)
    peers = _lines(fields.pop("peers"), "    ")
    return f'{{\n{_lines(fields, "  ")},\n  "peers": {{\n{peers}\n  }}\n}}\n'


def _lines(fields: dict[str, object], indent: str) -> str:
    return ",\n".join(
        f"{indent}{json.dumps(key, ensure_ascii=False)}: {json.dumps(value, ensure_ascii=False)}"
        for key, value in fields.items()
    )
