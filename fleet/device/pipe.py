"""What a device and its worker's process say to each other, over a pipe that only they have."""

import asyncio
import pickle
from dataclasses import dataclass

from ...protocol import Credentials, Ticket
from ...protocol.wire.address import Address
from .jobs import Result, Task

HEARTBEAT_SECONDS = 2.0
_LENGTH_BYTES = 4


@dataclass(frozen=True)
class Start:
    number: int
    task: Task
    ticket: Ticket
    credentials: Credentials | None
    nodes: list[Address]


@dataclass(frozen=True)
class Stop:
    number: int


@dataclass(frozen=True)
class Ended:
    number: int
    result: Result


@dataclass(frozen=True)
class Logged:
    logger: str
    level: int
    text: str


@dataclass(frozen=True)
class Alive:
    pass


Message = Start | Stop | Ended | Logged | Alive


def write(writer: asyncio.StreamWriter, message: Message) -> None:
    if not writer.is_closing():
        content = pickle.dumps(message)
        writer.write(len(content).to_bytes(_LENGTH_BYTES) + content)


async def read(reader: asyncio.StreamReader) -> Message | None:
    """None once the other side has gone."""
    try:
        length = int.from_bytes(await reader.readexactly(_LENGTH_BYTES))
        return pickle.loads(await reader.readexactly(length))
    except (asyncio.IncompleteReadError, ConnectionError):
        return None
