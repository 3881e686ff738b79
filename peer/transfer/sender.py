"""The sending half of a peer: turns grants into packets, and sends nothing else."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ...protocol.base.limits import DEFAULT_MESSAGE_BYTES, MAX_OPEN_WAVES, MIB
from ...protocol.content.manifest import Manifest
from ...protocol.wire.arrays import from_gaps, rows_of
from ...protocol.wire.frames import ENVELOPE_BYTES
from ...protocol.wire.messages import Packets
from ...protocol.wire.records import Grant, Share, Via
from ..options import PeerOptions
from .buffer import CodingBuffer
from .jobs import Batch, Encode, Job

_READ_AHEAD_BYTES = MIB
_LONGEST_MESSAGE_SECONDS = 0.25
_HEADING_BYTES = 64 + 5 * MAX_OPEN_WAVES


class _Route(NamedTuple):
    """Messages keep their order only along one of these."""

    via: Via
    to: int | None


@dataclass
class _Assignment:
    grant: Grant
    share: Share
    blocks: np.ndarray
    rows: np.ndarray
    """Empty if the coefficients are this peer's to draw."""

    @property
    def runs(self) -> list[tuple[int, int | None]]:
        return [*self.share.runs] or [(self.share.count, None)]

    def route(self, to: int | None) -> _Route:
        is_for_no_broker = to == 0 and self.share.via == Via.BOTH
        return _Route(Via.MULTICAST if is_for_no_broker else self.share.via, to)


class _Upload(NamedTuple):
    assignment: _Assignment
    batch: Batch
    payload: memoryview


class Sender:
    def __init__(
        self, manifest: Manifest, options: PeerOptions, jobs: list[Job], rng: "np.random.Generator"
    ) -> None:
        self.spent = 0
        """Packets sent in the whole exchange, by this process and any before it."""
        self.padding_bytes = self.saved_bytes = 0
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
        self._assignments: dict[int, _Assignment] = {}
        self._waiting: deque[int] = deque()
        self._encoding: tuple[Encode, _Assignment] | None = None
        self._ready: deque[_Upload] = deque()
        self._finished: dict[int, list[_Route]] = {}
        self._untold: dict[_Route, None] = {}
        """The routes along which it has yet to say what it has finished."""

    @property
    def via(self) -> Via | None:
        """How the next message is to go, if there is one."""
        if self._ready:
            return self._ready[0].assignment.route(self._ready[0].batch.to).via
        return next((route.via for route in self._untold), None)

    @property
    def is_stocked(self) -> bool:
        """So much of one share is ready that there is nothing to prepare or to report yet."""
        totals = accumulate(len(upload.payload) for upload in self._ready)
        is_ample = any(total > _READ_AHEAD_BYTES for total in totals)
        return is_ample and self._ready[0].batch.first > 0

    @property
    def is_multicasting(self) -> bool:
        return any(each.share.via & Via.MULTICAST for each in self._assignments.values())

    @property
    def uses_broker(self) -> bool:
        """For any open wave, be it sent already."""
        vias = [each.share.via for each in self._assignments.values()]
        vias += [route.via for routes in self._finished.values() for route in routes]
        return any(via & Via.BROKER for via in vias)

    def has_sent(self, number: int) -> bool:
        return number not in self._assignments

    def accept(self, grant: Grant, share: Share) -> None:
        blocks = from_gaps(grant.blocks, self._manifest.blocks)
        self._assignments[grant.wave] = _Assignment(
            grant, share, blocks, rows_of(share, len(blocks))
        )
        self._waiting.append(grant.wave)

    def withdraw(self, is_withdrawn: Callable[[int], bool]) -> None:
        self._assignments = {
            n: each for n, each in self._assignments.items() if not is_withdrawn(n)
        }
        self._finished = {n: routes for n, routes in self._finished.items() if not is_withdrawn(n)}
        self._waiting = deque(number for number in self._waiting if number in self._assignments)
        self._ready = deque(
            each for each in self._ready if each.assignment.grant.wave in self._assignments
        )
        if not self._finished:
            self._untold.clear()

    def remind(self) -> None:
        """Say again which waves are finished, in case the last message was lost."""
        self._untold = {route: None for routes in self._finished.values() for route in routes}

    def prepare(self, buffer: CodingBuffer) -> None:
        """Start on the next assignment, unless enough is already waiting for the link."""
        while self._waiting and not self._encoding:
            ready_bytes = sum(len(upload.payload) for upload in self._ready)
            # Packets count against a capacity once made, so a crash wastes those still waiting.
            if ready_bytes > (_READ_AHEAD_BYTES if self._capacity is None else 0):
                return
            number = self._waiting.popleft()
            assignment = self._assignments[number]
            rows = assignment.rows
            if not len(rows):
                span = buffer.span(assignment.blocks)
                rows = np.array([span.draw(self._rng) for _ in range(assignment.share.count)])
            spent = None
            if self._capacity is not None:
                rows = rows[: max(self._capacity - self.spent, 0)]
                spent = self.spent + len(rows)
            if len(rows) and (recipe := buffer.recipe(assignment.blocks, rows)):
                job = Encode(number, recipe, spent, list(self._batches(assignment, rows)))
                self._encoding = job, assignment
                self._jobs.append(job)
            else:
                self.fell_short |= bool(len(rows))
                self._finish(assignment, is_cut_short=True)

    def encoded(self, job: Encode) -> None:
        assert self._encoding
        (_, assignment), self._encoding = self._encoding, None
        if self._assignments.get(job.wave) is not assignment:
            return
        if job.payloads is None:  # The disk is scanned again first.
            self._waiting.appendleft(job.wave)
            return
        self._ready += (
            _Upload(assignment, *part) for part in zip(job.batches, job.payloads, strict=True)
        )

    def next_upload(self, epoch: bytes, slot: int) -> Packets:
        """The next message. From here on it counts as sent."""
        if not self._ready:
            del self._untold[route := next(iter(self._untold))]
            return Packets(epoch, slot, sorted(self._finished), to=route.to)
        assignment, batch, payload = self._ready.popleft()
        self._count(batch.rows, assignment.blocks, len(payload))
        if not self._ready or self._ready[0].assignment is not assignment:
            self._finish(
                assignment, is_cut_short=batch.first + len(batch.rows) < assignment.share.count
            )
        self._untold.pop(assignment.route(batch.to), None)
        message = Packets(
            epoch, slot, sorted(self._finished), assignment.grant.wave, payload=payload
        )
        if batch.to is None:
            message.blocks = assignment.grant.blocks
        else:
            message.to, message.first, message.count = batch.to, batch.first, len(batch.rows)
        if batch.to is None or not len(assignment.rows):
            message.coefficients = batch.rows.tobytes()
        return message

    def _finish(self, assignment: _Assignment, *, is_cut_short: bool) -> None:
        del self._assignments[assignment.grant.wave]
        routes = [assignment.route(to) for _, to in assignment.runs]
        self._finished[assignment.grant.wave] = routes
        self._untold |= dict.fromkeys(routes if is_cut_short else ())

    def _count(self, rows: np.ndarray, blocks: np.ndarray, payload_bytes: int) -> None:
        manifest = self._manifest
        self.spent += len(rows)
        self.saved_bytes += len(rows) * manifest.block_size - payload_bytes
        if blocks[-1] == manifest.blocks - 1:
            last_block_alone = int(np.count_nonzero(~rows[:, :-1].any(axis=1)))
            self.padding_bytes += last_block_alone * (-manifest.size % manifest.block_size)

    def _batches(self, assignment: _Assignment, rows: np.ndarray) -> Iterator[Batch]:
        step, start = self._packets_per_message(assignment), 0
        for count, to in assignment.runs:
            end = min(start + count, len(rows))
            for first in range(start, end, step):
                some = rows[first : min(first + step, end)]
                has_uncoded = bool((np.count_nonzero(some, axis=1) == 1).any())
                yield Batch(
                    first, some, to, assignment.grant.compress and to is not None and has_uncoded
                )
            start = end

    def _packets_per_message(self, assignment: _Assignment) -> int:
        room = self.max_message_bytes - ENVELOPE_BYTES - _HEADING_BYTES - 5 * len(assignment.blocks)
        if self._rate:
            room = min(room, int(self._rate * _LONGEST_MESSAGE_SECONDS))
        fitting = room // (self._manifest.block_size + len(assignment.blocks))
        return max(fitting, 1) if assignment.grant.bundle else 1
