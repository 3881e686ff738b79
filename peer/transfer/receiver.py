"""The receiving half of a peer: follows each wave until it is settled, and decodes what it can.

A wave is settled when the peer has the whole generation, or when every sender has come to its end
on each topic that reaches this peer, or in its multicast stream. Whatever has not come by then
never will, as both keep their order. So loss is found without a timeout, and a slow link is never
taken for a lossy one.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np

from ...protocol.base.limits import MAX_REASSEMBLED_BYTES, MIB
from ...protocol.coding import Subspace
from ...protocol.content.compression import HAS_ZSTD, expand
from ...protocol.content.manifest import Manifest
from ...protocol.errors import MessageError
from ...protocol.wire import topics
from ...protocol.wire.arrays import from_gaps, rows_of, to_matrix
from ...protocol.wire.holding import Group, Holding
from ...protocol.wire.messages import Packets
from ...protocol.wire.records import Grant, Share, Via, WaveReport
from .buffer import CodingBuffer, Packet
from .jobs import Decode, Job, Spill
from .pollution import PollutionTracer

GENERATIONS_PER_TURN = 32
"""Work on the whole file is spread over many turns, so that heartbeats go out between them."""
_MAX_BACKLOG_BYTES = 48 * MIB
_MAX_FAILURES = 3


@dataclass(eq=False)
class _Wave:
    blocks: np.ndarray
    span: Subspace
    shares: dict[int, Share] = field(default_factory=dict)
    """Those of the others, by slot."""
    awaited: dict[int, dict[int | None, int]] = field(default_factory=dict)
    """For each sender that has yet to finish: the sets that include this peer and have more to
    come, each with the number of the packet after its last."""
    rows: dict[int, np.ndarray] = field(default_factory=dict)
    """Those of each share, once it is needed."""
    received: int = 0
    held_bytes: int = 0
    ended: bool = False
    """No more packets are taken. It is settled once any decoding is done."""
    spoiled: bool = False


class Receiver:
    def __init__(self, manifest: Manifest, buffer: CodingBuffer, jobs: list[Job]) -> None:
        self.buffer = buffer
        self.tracer = PollutionTracer()
        self.news = 0
        """The waves that have settled since the coordinator was last told."""
        self.has_lost = False
        """Something that may have been advertised is gone."""
        self.has_multicast = False
        self._manifest = manifest
        self._jobs = jobs
        self._waves: dict[int, _Wave] = {}
        self._decoding: dict[Decode, _Wave] = {}
        self._outdated: set[Decode] = set()
        self._undecoded: deque[np.ndarray] = deque()

    @property
    def is_decoding(self) -> bool:
        return bool(self._decoding or self._undecoded)

    @property
    def has_work(self) -> bool:
        """Whether `decode_some` would do anything now."""
        return bool(self._undecoded) and len(self._decoding) < 2 * GENERATIONS_PER_TURN

    def has_grant(self, number: int) -> bool:
        return number in self._waves

    @property
    def is_busy(self) -> bool:
        return self.is_decoding or not all(wave.ended for wave in self._waves.values())

    def replace_buffer(self, buffer: CodingBuffer) -> None:
        """Go on from what another scan has found."""
        self.buffer, self._outdated = buffer, set(self._decoding)
        self._undecoded.clear()
        for wave in self._waves.values():
            wave.span = buffer.span(wave.blocks)
        self.has_lost = True
        self.decode_buffered(buffer.generations())

    def decode_buffered(self, generations: list[np.ndarray]) -> None:
        """Decode whatever needs no further packet."""
        self._undecoded += generations
        self.decode_some()

    def decode_some(self) -> None:
        for _ in range(min(len(self._undecoded), GENERATIONS_PER_TURN) * self.has_work):
            blocks = self._undecoded.popleft()
            self._end(_Wave(blocks, self.buffer.span(blocks)))

    def expect(self, grant: Grant, own_slot: int, levels: int) -> None:
        blocks = from_gaps(grant.blocks, self._manifest.blocks)
        self._waves[grant.wave] = wave = _Wave(blocks, self.buffer.span(blocks))
        for share in (share for share in grant.shares if share.slot != own_slot):
            ends = zip(share.runs, accumulate(count for count, _ in share.runs), strict=True)
            sets: dict[int | None, int] = {
                to: end for (_, to), end in ends if topics.is_among(own_slot, to, levels)
            }
            wave.shares[share.slot] = share
            if not share.runs:
                sets[None] = share.count
            if sets or share.via & Via.MULTICAST:
                wave.awaited[share.slot] = sets
            self.has_multicast |= share.via != Via.BROKER

    def via(self, number: int, slot: int) -> int | None:
        wave = self._waves.get(number)
        return wave.shares[slot].via if wave and slot in wave.shares else None

    def awaited(self) -> Iterator[tuple[int, int, int]]:
        """The wave, the slot and the `Via` of each share that may still come."""
        for number, wave in self._waves.items():
            for slot, sets in () if wave.ended else wave.awaited.items():
                yield number, slot, wave.shares[slot].via & (Via.BOTH if sets else Via.MULTICAST)

    def take(self, message: Packets) -> None:
        """The packets of a message whose grant has come."""
        wave, block_size = self._waves[message.wave], self._manifest.block_size
        if wave.ended or self._backlog_bytes() > _MAX_BACKLOG_BYTES:
            return
        if message.coefficients or message.slot not in wave.shares:
            rows = to_matrix(message.coefficients, len(wave.blocks))
        else:
            if message.slot not in wave.rows:
                wave.rows[message.slot] = rows_of(wave.shares[message.slot], len(wave.blocks))
            rows = wave.rows[message.slot][message.first : message.first + message.count]
        if len(message.payload) < (size := len(rows) * block_size) and not HAS_ZSTD:
            return  # It is for others, and only overheard.
        if size > MAX_REASSEMBLED_BYTES or size < len(message.payload):
            raise MessageError("packets and their coefficients differ in number")
        payloads = to_matrix(expand(message.payload, size), block_size)
        wave.received += len(rows)
        wave.held_bytes += size
        for row, payload in zip(rows, payloads, strict=True):
            if wave.span.add(row) or self._is_wanted_block(wave, row):
                self.buffer.add(Packet(wave.blocks, row, payload, message.slot))

    def hear(self, slot: int, finished: list[int]) -> None:
        """Nothing more of these waves will come from that sender."""
        for number in finished:
            if wave := self._waves.get(number):
                wave.awaited.pop(slot, None)

    def hear_topic(self, message: Packets, is_only_way: Callable[[int], bool]) -> None:
        """Note the waves of which nothing more will come from its sender on its topic."""
        for number in {*message.finished, message.wave} & self._waves.keys():
            sets = self._waves[number].awaited.get(message.slot, {})
            is_last = sets.get(message.to) == message.first + message.count
            if sets and (is_last or number in message.finished):
                sets.pop(message.to, None)
                if not sets and is_only_way(number):
                    self.hear(message.slot, [number])

    def settle(self, *, listening: bool) -> None:
        for wave in self._waves.values():
            if not wave.ended and not (
                listening and wave.awaited and wave.span.rank < wave.span.size
            ):
                self._end(wave)

    def close(self, is_over: Callable[[int], bool]) -> None:
        for number in [number for number in self._waves if is_over(number)]:
            wave = self._waves.pop(number)
            if not wave.ended:
                self._end(wave)

    def report(self, number: int, *, sent: bool, ranks_only: bool) -> WaveReport:
        wave = self._waves[number]
        report = WaveReport(number, sent, sorted(wave.awaited))
        if not wave.ended or wave in self._decoding.values():
            return report
        report.settled, report.received, report.spoiled = True, wave.received, wave.spoiled
        span = self.buffer.span(wave.blocks)
        report.rank = span.rank
        if not ranks_only and not span.units.all():
            part = Holding(span.units)
            part.add(Group(np.arange(span.size), span.rows()))
            report.holding = part.to_advert()
        return report

    def decoded(self, job: Decode) -> bool:
        """Returns whether the job was planned from what the latest scan found."""
        wave, is_current = self._decoding.pop(job), job not in self._outdated
        self._outdated.discard(job)
        self.news += 1
        if job.right is None:
            return is_current
        if not job.right.all():
            wave.spoiled = True
            self._discard_suspects(job, job.recipe.uses[~job.right])
        self.buffer.learn(job.blocks[job.right])
        self._spill(wave)
        self._jobs += self.tracer.audits(self.buffer)
        return is_current

    def _is_wanted_block(self, wave: _Wave, row: np.ndarray) -> bool:
        """An uncoded block can be checked alone, so it is worth more than its rank says."""
        return np.count_nonzero(row) == 1 and not self.buffer.known[wave.blocks[row.argmax()]]

    def _backlog_bytes(self) -> int:
        waiting = sum(wave.held_bytes for wave in self._waves.values() if not wave.ended)
        return waiting + sum(wave.held_bytes for wave in self._decoding.values())

    def _end(self, wave: _Wave) -> None:
        wave.ended = True
        known = self.buffer.known[wave.blocks]
        if known.all():
            return
        solved = self.buffer.span(wave.blocks).solved() & ~known
        wanted = np.eye(len(known), dtype=np.uint8)[solved]
        if solved.any() and (recipe := self.buffer.recipe(wave.blocks, wanted)):
            job = Decode(wave.blocks[solved], recipe)
            self._decoding[job] = wave
            self._jobs.append(job)
        else:
            self.news += 1
            self._spill(wave)

    def _spill(self, wave: _Wave) -> None:
        packets = self.buffer.packets(wave.blocks)
        if in_memory := [packet for packet in packets if not isinstance(packet.payload, int)]:
            self._jobs.append(Spill(in_memory))

    def _discard_suspects(self, job: Decode, uses: np.ndarray) -> None:
        """Drop the packets behind wrong blocks. Those from before this run get more chances."""
        involved = np.flatnonzero(uses.any(axis=0))
        suspects = [job.recipe.packets[position] for position in involved]
        digests = [job.digests[position] for position in involved]
        self.tracer.suspect(suspects, digests, uses[:, involved])
        for packet in suspects:
            packet.failures += 1 if packet.sender is None else _MAX_FAILURES
        dropped = [packet for packet in suspects if packet.failures >= _MAX_FAILURES]
        self.has_lost |= any(isinstance(packet.payload, int) for packet in dropped)
        self.buffer.discard(dropped)
