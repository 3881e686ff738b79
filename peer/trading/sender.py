"""The sending half of a peer: turns grants into packets, and sends nothing else."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np

from ...protocol.base.limits import DEFAULT_MESSAGE_BYTES, MAX_OPEN_WAVES, MIB
from ...protocol.content.manifest import Manifest
from ...protocol.errors import MessageError
from ...protocol.wire.arrays import from_gaps, from_sparse, to_matrix
from ...protocol.wire.frames import ENVELOPE_BYTES
from ...protocol.wire.messages import Packets
from ...protocol.wire.records import Grant, Share, Via
from ..options import PeerOptions
from .jobs import Encode, Job
from .stock import Stock

_READ_AHEAD_BYTES = MIB
_LONGEST_MESSAGE_SECONDS = 0.25
_HEADING_BYTES = 64 + 5 * MAX_OPEN_WAVES


@dataclass
class _Duty:
    grant: Grant
    share: Share
    blocks: np.ndarray
    rows: np.ndarray
    """Empty if the coefficients are this peer's to draw."""


class Sender:
    def __init__(
        self, manifest: Manifest, options: PeerOptions, jobs: list[Job], rng: np.random.Generator
    ) -> None:
        self.spent = 0
        """Packets sent in the whole exchange, by this process and any before it."""
        self.padding_bytes = 0
        self.max_message_bytes = DEFAULT_MESSAGE_BYTES
        self.fell_short = False
        """It was granted something that it does not hold."""
        self._manifest = manifest
        self._rate = options.rate
        self._capacity = (
            None if options.capacity is None else options.capacity // manifest.block_size
        )
        self._jobs = jobs
        self._rng = rng
        self._duties: dict[int, _Duty] = {}
        self._waiting: deque[int] = deque()
        self._encoding: tuple[Encode, _Duty] | None = None
        self._ready: deque[Packets] = deque()
        self._finished: dict[int, Via] = {}
        self._owes_marker = False

    @property
    def via(self) -> Via | None:
        """How the next message is to go, if there is one."""
        if self._ready:
            return self._duties[self._ready[0].wave].share.via
        via = reduce(or_, self._finished.values(), 0) if self._owes_marker else 0
        return Via(via) if via else None

    @property
    def is_casting(self) -> bool:
        return any(duty.share.via & Via.MULTICAST for duty in self._duties.values())

    def has_sent(self, number: int) -> bool:
        return number not in self._duties

    def accept(self, grant: Grant, share: Share) -> None:
        blocks = from_gaps(grant.blocks, self._manifest.blocks)
        rows = to_matrix(share.coefficients, len(blocks))
        if share.sparse:
            rows = from_sparse(share.sparse, len(blocks))
        if len(rows) not in (0, share.count):
            raise MessageError("a share's coefficients do not match its count")
        self._duties[grant.wave] = _Duty(grant, share, blocks, rows)
        self._waiting.append(grant.wave)

    def withdraw(self, is_withdrawn: Callable[[int], bool]) -> None:
        self._duties = {n: duty for n, duty in self._duties.items() if not is_withdrawn(n)}
        self._finished = {n: via for n, via in self._finished.items() if not is_withdrawn(n)}
        self._waiting = deque(number for number in self._waiting if number in self._duties)
        self._ready = deque(message for message in self._ready if message.wave in self._duties)

    def remind(self) -> None:
        """Say again which waves are finished, in case the last message was lost."""
        self._owes_marker = bool(self._finished)

    def prepare(self, stock: Stock) -> None:
        """Start on the next duty, unless enough is already waiting for the link."""
        while self._waiting and not self._encoding:
            ready_bytes = sum(len(message.payload) for message in self._ready)
            # Packets count against a capacity once made, so a crash wastes those still waiting.
            if ready_bytes > (_READ_AHEAD_BYTES if self._capacity is None else 0):
                return
            number = self._waiting.popleft()
            duty = self._duties[number]
            rows = duty.rows
            if not len(rows):
                span = stock.span(duty.blocks)
                rows = np.array([span.draw(self._rng) for _ in range(duty.share.count)])
            spent = None
            if self._capacity is not None:
                rows = rows[: max(self._capacity - self.spent, 0)]
                spent = self.spent + len(rows)
            if len(rows) and (recipe := stock.recipe(duty.blocks, rows)):
                self._encoding = Encode(number, rows, recipe, spent), duty
                self._jobs.append(self._encoding[0])
            else:
                self.fell_short |= bool(len(rows))
                self._finish(number)

    def encoded(self, job: Encode) -> None:
        assert self._encoding
        (_, duty), self._encoding = self._encoding, None
        if self._duties.get(job.wave) is not duty:
            return
        if job.payload is None:  # The disk is scanned again first.
            self._waiting.appendleft(job.wave)
            return
        step = self._packets_per_message(duty)
        for start in range(0, len(job.payload), step):
            rows, payload = (part[start : start + step] for part in (job.coefficients, job.payload))
            self._ready.append(
                Packets(
                    b"", 0, [], job.wave, duty.grant.blocks, rows.tobytes(), payload.ravel().data
                )
            )

    def next_upload(self, epoch: bytes, slot: int) -> Packets:
        """The next message. From here on it counts as sent."""
        message = self._ready.popleft() if self._ready else Packets(b"", 0, [])
        if message.payload:
            self._count(message, self._duties[message.wave].blocks)
            if not self._ready or self._ready[0].wave != message.wave:
                self._finish(message.wave)
        message.epoch, message.slot, message.finished = epoch, slot, sorted(self._finished)
        self._owes_marker = False
        return message

    def _finish(self, number: int) -> None:
        self._finished[number] = self._duties.pop(number).share.via
        self._owes_marker = True

    def _count(self, message: Packets, blocks: np.ndarray) -> None:
        rows = to_matrix(message.coefficients, len(blocks))
        self.spent += len(rows)
        if blocks[-1] == self._manifest.blocks - 1:
            last_block_alone = int(np.count_nonzero(~rows[:, :-1].any(axis=1)))
            self.padding_bytes += last_block_alone * (
                -self._manifest.size % self._manifest.block_size
            )

    def _packets_per_message(self, duty: _Duty) -> int:
        room = self.max_message_bytes - ENVELOPE_BYTES - _HEADING_BYTES - 5 * len(duty.blocks)
        if self._rate:
            room = min(room, int(self._rate * _LONGEST_MESSAGE_SECONDS))
        fitting = room // (self._manifest.block_size + len(duty.blocks))
        return max(fitting, 1) if duty.grant.bundle else 1
