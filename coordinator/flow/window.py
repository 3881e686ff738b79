"""The open waves. Rank reports close them, and only that makes room for more."""

import logging
from collections import Counter
from dataclasses import dataclass, field

from ...protocol.base.limits import KIB, MAX_OPEN_WAVES, MIB, SAFE_MESSAGE_BYTES
from ...protocol.wire.arrays import to_gaps
from ...protocol.wire.messages import Status
from ...protocol.wire.records import Grant, Via, WaveReport
from ..membership.member import Member
from ..options import CoordinatorOptions
from ..scheduling.schedule import Generation, Order, Result
from .granting import Assignment, Granting
from .multicast.channel import Channel

log = logging.getLogger(__name__)

_WINDOW_BYTES = 12 * MIB
_MAX_WINDOW_PACKETS = 512
_MIN_WINDOW_PACKETS = 4
_MAX_DELIVERIES = 8000  # With more to fan out, a busy broker holds up heartbeats for seconds.
_FIRST_OPEN_WAVES = 2
_SMALL_BUNDLE_PACKETS = 4
_RARELY_LOSSY = 1 / 8
_WORTH_A_MESSAGE_BYTES = 8 * KIB  # Below this, a heading per packet costs more than lost bundles.
_HEAVY_LOSS = 1 / 3
_SILENT_PACKETS = 8


@dataclass(eq=False)
class Wave:
    generation: Generation
    order: Order
    grant: Grant
    assignments: dict[Member, Assignment]
    opened_at: float
    senders: Counter[Member] = field(init=False)
    due: Counter[Member] = field(init=False)
    """How many packets each receiver is to get."""
    awaited: set[Member] = field(init=False)
    sending: set[Member] = field(init=False)
    """The senders that no receiver has yet heard to the end."""
    excused: set[Member] = field(default_factory=set)
    reports: dict[Member, WaveReport] = field(default_factory=dict)
    delivered_at: float | None = None

    def __post_init__(self) -> None:
        self.senders = Counter(
            {sender: each.share.count for sender, each in self.assignments.items()}
        )
        self.awaited = set(self.order.audience)
        self.sending = set(self.assignments)
        self.due = Counter()
        for each in self.assignments.values():
            self.due.update(each.due)
        self._awaited_packets = self.due.total()

    @property
    def packets_in_flight(self) -> int:
        """A slow receiver holds up only as much of the window as it is to get."""
        return min(len(self.order.packets), self._awaited_packets)

    @property
    def is_early(self) -> bool:
        """Most of it has yet to reach someone."""
        return 2 * self.packets_in_flight > len(self.order.packets)

    @property
    def is_repaired(self) -> bool:
        """It goes by multicast alone, which mends its own losses and asks nothing of the broker."""
        return all(share.via == Via.MULTICAST for share in self.grant.shares)

    def reaches(self, sender: Member, receiver: Member) -> bool:
        share, due = self.assignments[sender]
        if share.runs and receiver not in due:
            return False
        return share.via != Via.MULTICAST or receiver.multicast.hears(sender.slot)

    def settle(self, member: Member, report: WaveReport) -> None:
        self.reports[member] = report
        self.leave_out(member)

    def leave_out(self, member: Member) -> None:
        if member in self.awaited:
            self.awaited.remove(member)
            self._awaited_packets -= self.due[member]

    def pass_sender(self, sender: Member, now: float) -> None:
        self.sending.discard(sender)
        if not self.sending and self.delivered_at is None:
            self.delivered_at = now


class Window:
    def __init__(
        self, block_size: int, options: CoordinatorOptions, levels: int, channel: Channel | None
    ) -> None:
        self.channel = channel
        self._granting = Granting(levels, channel, compress=not options.no_compress)
        self.waves: dict[int, Wave] = {}
        self.horizon = 0
        self.max_message_bytes = options.max_message
        self._most_packets = min(_WINDOW_BYTES // block_size, _MAX_WINDOW_PACKETS)
        self._packets = self._most_packets
        self._must_bundle = block_size < _WORTH_A_MESSAGE_BYTES
        is_small = options.max_message <= _SMALL_BUNDLE_PACKETS * block_size
        self._starts_at_full_size = self._must_bundle or is_small
        self._closed_waves = self._lossy_waves = 0
        self._silent_packets = self._silent_waves = 0

    @property
    def _allowed_packets(self) -> int:
        return min(self._packets, self.channel.most_packets) if self.channel else self._packets

    @property
    def has_lost(self) -> bool:
        return bool(self._lossy_waves)

    @property
    def has_room(self) -> bool:
        """Where bundles are large it starts small, so that few are out by the time loss shows."""
        waves = self.waves.values()
        may_bundle = self._starts_at_full_size or (
            bool(waves) and all(wave.is_repaired for wave in waves)
        )
        return (
            len(waves) < MAX_OPEN_WAVES
            and (
                may_bundle
                or sum(w.is_early for w in waves) < _FIRST_OPEN_WAVES + self._closed_waves
            )
            and sum(wave.packets_in_flight for wave in waves) < self._allowed_packets
            and sum(len(w.senders) * len(w.order.audience) for w in waves if not w.is_repaired)
            < _MAX_DELIVERIES
        )

    def open(self, generation: Generation, order: Order, now: float) -> Grant:
        """An order larger than the window is cut short; the rest is planned when it closes."""
        del order.packets[self._allowed_packets :]
        self.horizon += 1
        assignments = self._granting.assign(order, self.horizon)
        shares = [each.share for each in assignments.values()]
        for sender, each in assignments.items():
            sender.workload.grant(self.horizon, each.share.count)
        # One lost bundle is several packets to one receiver, and the worst-off sets the repair.
        bundle = self._lossy_waves <= _RARELY_LOSSY * self._closed_waves
        bundle |= self._must_bundle
        bundle |= all(share.via == Via.MULTICAST for share in shares)
        compress = self._granting.may_compress(order)
        grant = Grant(self.horizon, to_gaps(generation.blocks), shares, bundle, compress)
        self.waves[grant.wave] = Wave(generation, order, grant, assignments, now)
        generation.waves += 1
        return grant

    def hear(self, member: Member, status: Status, now: float) -> list[tuple[Wave, WaveReport]]:
        """Returns the reports that settle a wave for this member."""
        member.workload.settle(status)
        settled = []
        for report in status.waves:
            if not (wave := self.waves.get(report.wave)):
                continue
            for sender in [s for s in wave.sending if s.slot not in report.awaiting]:
                if sender is not member and wave.reaches(sender, member):
                    self._time_sender(wave, sender, now)
            if report.settled and member.is_ready and member not in wave.reports:
                settled.append((wave, report))
        return settled

    def excuse(self, member: Member, now: float) -> None:
        """Stop waiting for this member's packets, also where only some have heard the last."""
        for wave in self.waves.values():
            if member in wave.senders:
                wave.excused.add(member)
                wave.pass_sender(member, now)

    def leave_out(self, member: Member) -> None:
        """Stop waiting for this member's reports."""
        for wave in self.waves.values():
            wave.leave_out(member)

    def close(self, now: float) -> list[tuple[Wave, Result]]:
        closed = [wave for wave in self.waves.values() if not wave.awaited]
        self._closed_waves += len(closed)
        for wave in closed:
            del self.waves[wave.grant.wave]
            for sender in list(wave.sending):
                self._time_sender(wave, sender, now)
        return [(wave, self._review(wave)) for wave in closed]

    def _time_sender(self, wave: Wave, sender: Member, now: float) -> None:
        sender.workload.time(wave.senders[sender], wave.opened_at, now)
        wave.pass_sender(sender, now)

    def _review(self, wave: Wave) -> Result:
        """Fit the window, the bundles and the message size to what the broker will carry."""
        total, size = len(wave.order.packets), len(wave.generation.blocks)
        reports = {m: wave.reports[m] for m in wave.order.audience if m in wave.reports}
        gained = any(report.rank > wave.order.audience[m] for m, report in reports.items())
        losses = [
            wave.due[member] - report.received
            for member, report in reports.items()
            if report.rank < size and not report.spoiled
        ]
        lost = max(losses, default=0)
        if wave.excused or not reports:
            return Result(gained, lossy=True)
        is_spoiled = any(report.spoiled for report in reports.values())
        if any(share.via & Via.MULTICAST for share in wave.grant.shares):
            return Result(gained, lossy=lost > 0 or is_spoiled)  # It says nothing of the broker.
        self._lossy_waves += lost > 0
        if lost > max(_HEAVY_LOSS * total, 2):
            self._packets = max(self._packets // 2, _MIN_WINDOW_PACKETS)
        else:
            self._packets = min(self._packets + 1, self._most_packets)
        if any(report.received for report in reports.values()):
            self._silent_packets = self._silent_waves = 0
        elif lost > 0:
            self._note_silence(total)
        return Result(gained, lossy=lost > 0 or is_spoiled)

    def _note_silence(self, packets: int) -> None:
        self._silent_packets += packets
        self._silent_waves += 1
        is_sure = self._silent_waves >= 2 and self._silent_packets >= _SILENT_PACKETS
        if is_sure and self.max_message_bytes > SAFE_MESSAGE_BYTES:
            log.warning(
                "no data is getting through: the broker's message limit may be below %s bytes. "
                "Going on with %s; give the real limit with --max-message",
                f"{self.max_message_bytes:,}",
                f"{SAFE_MESSAGE_BYTES:,}",
            )
            self.max_message_bytes = SAFE_MESSAGE_BYTES
            self._packets = self._most_packets
