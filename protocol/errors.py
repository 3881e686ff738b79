"""The failures that swapmeet expects. Each one's text is written for the user."""

from collections.abc import Iterator
from contextlib import contextmanager

RAISE_THE_LIMIT = "raise the limit on processes (`ulimit -u`, or systemd's TasksMax)"


class SwapmeetError(Exception):
    """Something outside the program failed: a disk, a broker, another process."""


class InputError(SwapmeetError, ValueError):
    """An argument, or a file that the user gave, is not acceptable."""


class IncompleteError(SwapmeetError):
    """The file cannot be completed, or no plan exists."""


class MessageError(SwapmeetError):
    """Bytes from the network are not a valid message. Garbage raises nothing else."""


class VersionError(MessageError):
    """An authentic message is in another version of the protocol."""


class StoppedError(SwapmeetError):
    """The user asked for a stop before the work was done."""


@contextmanager
def explaining_thread_limit() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if "start new thread" not in str(error):
            raise
        raise SwapmeetError(f"cannot start a thread; {RAISE_THE_LIMIT}") from None
