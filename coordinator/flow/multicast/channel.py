"""The multicast channel: who hears whom, which way each share goes, and each sender's rate."""

import logging
import math
import sys
from collections import Counter
from collections.abc import Mapping
from statistics import fmean

from ....protocol.base.limits import FULL_BUFFER_PERCENT
from ....protocol.content.manifest import Manifest
from ....protocol.transport.local_addresses import LOOPBACK
from ....protocol.wire.messages import Losses, Sample
from ....protocol.wire.records import MAX_SUBNETS, ChannelSettings, Via
from ...membership.member import Member
from ...membership.roster import Roster
from ...options import CoordinatorOptions
from ...scheduling.prices import objective_of
from .diagnosis import Diagnosis
from .fallback import BrokerFallback
from .probing import Probing
from .rate import RateControl
from .speakers import further_relays, further_speakers

log = logging.getLogger(__name__)

_BAD_LOSS = 0.45
_UNMEASURED_LOSS = 0.02
_FAR_WORSE = 0.25
_WORSE = 0.1
_MOST_EXCLUDED = 3
_REPAIR_MARGIN = 1.5
_OVERLOAD_SECONDS = 0.3
_FLOWING_SECONDS = 0.3
_MISSED_SAMPLE_SECONDS = 1.5
_LOSS_REPORTERS = 8  # If each loses 45% by itself, all of them lose one datagram in 600.


class Channel:
    def __init__(
        self,
        roster: Roster,
        manifest: Manifest,
        options: CoordinatorOptions,
        ttl: int,
        distant: str | None,
    ) -> None:
        """`distant` names a source that a relay hears for its site, so the broker is no rival."""
        self.distant = distant
        self.ttl, ceiling = ttl, options.multicast_rate
        self.most_packets = sys.maxsize
        """That may be in flight."""
        self.diagnosis = Diagnosis(roster)
        self._roster, self._manifest, self._options = roster, manifest, options
        self._control = RateControl(ceiling)
        self._fallback = None if ceiling or distant else BrokerFallback(roster.heartbeat_seconds)
        self._limiting_receiver: Member | None = None
        self._latest_wave: dict[Member, int] = {}
        """By sender, of those that it was to multicast."""
        self._probing = Probing(roster)
        self._chosen_from: object = None
        self._awaits_speakers = False
        self._sampled_at = self._expected_at = self._overloaded_until = -math.inf

    @property
    def awaits_speakers(self) -> bool:
        """Some are new, and until they are heard their packets would go through the broker."""
        return self._awaits_speakers and self._probing.is_active

    def is_flowing(self, now: float) -> bool:
        return now - self._sampled_at < _FLOWING_SECONDS * self._roster.heartbeat_seconds

    def is_probing(self, now: float) -> bool:
        """Whether newcomers may yet turn out to hear, or to be heard."""
        self._probing.review(now)
        return self._probing.is_active

    def choose_speakers(self, now: float) -> None:
        """Before planning. It is quick unless the members have changed."""
        if not self._roster.is_crowd:
            return
        self._awaits_speakers &= self.is_probing(now)
        members = self._roster.ready()
        state = [
            (m, m.inventory.revision, m.flags.is_slow, m.flags.is_faulty, m.multicast.is_unheard)
            for m in members
        ]
        if state != self._chosen_from and not all(member.is_whole for member in members):
            self._chosen_from = state
            has_costs = objective_of(members, self._options.objective) == "cost"
            for member in further_speakers(members, has_costs=has_costs):
                self._make_speaker(member)
            for member in further_relays(members) if self.distant else ():
                self._make_speaker(member)
            self._probing.review(now)

    def _make_speaker(self, member: Member) -> None:
        member.multicast.make_speaker()
        self._awaits_speakers = True

    def route(self, sender: Member, due: Mapping[Member, int], wave: int) -> Via:
        """`due` has the number of the sender's packets that each receiver is to get."""
        via, can_send = 0, sender.multicast.reception is not None
        if can_send and sender.multicast.is_listener:
            self._make_speaker(sender)  # For its next share.
        for receiver, packets in due.items():
            if self.is_on_broker:
                via |= Via.BROKER
                self.diagnosis.count_fallback(receiver, packets)
            elif can_send and receiver.multicast.hears(sender.slot):
                via |= Via.MULTICAST
                self.diagnosis.count_multicast(receiver, packets)
            else:
                via |= Via.BROKER
                if sender.name != self.distant:
                    self.diagnosis.count_broker(sender, receiver, packets)
        if via & Via.MULTICAST:
            self._latest_wave[sender] = wave
        return Via(via or Via.BROKER)

    def observe(self, sample: Sample, now: float) -> None:
        if sample.fullness >= FULL_BUFFER_PERCENT and now >= self._overloaded_until:
            log.debug("multicast: a receiver's buffer has overflowed")
            self._overloaded_until = now + _OVERLOAD_SECONDS * self._roster.heartbeat_seconds**0.5
            self._control.shed_load()
            self._excuse_losses()
        if self._limiting_receiver and sample.run == self._limiting_receiver.hello.run:
            self._sampled_at = self._expected_at = now
            if now >= self._overloaded_until:  # Until then, samples are of the rate before.
                self._control.observe(sample)
            is_lossy = self._control.is_congested and sample.received < 0.8 * sample.expected
            if is_lossy and not self._does_most_of_a_crowd_hear_well():
                self._excuse_losses()
            log.debug(
                "multicast: %d of %d datagrams in %.0f ms, queued %.1f ms; going at %.1f Mbit/s",
                sample.received,
                sample.expected,
                sample.microseconds / 1000,
                sample.delay_microseconds / 1000,
                self._control.rate / 125_000,
            )

    def note_losses(self, losses: Losses) -> None:
        senders = {
            (member.slot, permit.incarnation): member
            for member in self._roster
            if (permit := member.multicast.permit)
        }
        for span in losses.spans:
            if sender := senders.get((span.slot, span.incarnation)):
                sender.history.unheard[sender.hello.run].add(span)

    def review(self, now: float) -> None:
        """Exclude those that hear badly, choose whose samples count, and compare the broker."""
        self.diagnosis.review(now)
        self._probing.review(now)
        for member in self._roster.present():
            if member.multicast.is_excluded and now > member.multicast.excluded_until:
                member.multicast.readmit()
        incomplete = [member for member in self._roster.present() if not member.is_whole]
        listeners = [member for member in incomplete if member.multicast.is_listening]
        self._exclude_the_worst(listeners, now)
        listeners = [member for member in listeners if not member.multicast.is_excluded]
        self._choose_limiting_receiver(listeners)
        self._expect_samples(now)
        if self._fallback:
            self._compare_with_broker(self._fallback, listeners, now)

    def take_speed_test(self) -> bytes:
        """What the next beacon to everyone is to carry, if anything."""
        return self._fallback.take_speed_test() if self._fallback else b""

    @property
    def is_on_broker(self) -> bool:
        return bool(self._fallback and self._fallback.uses_broker)

    def settings(self, now: float) -> ChannelSettings:
        permitted = [member for member in self._roster.present() if member.multicast.permit]
        is_crowd, subnets = self._roster.is_crowd, _subnets_of(permitted)
        return ChannelSettings(
            int(self._control.rate),
            len(self.senders()) or 1,
            len(permitted) + self._roster.size - len(self._roster),
            round(100 * self._loss_to_expect(permitted)),
            self._limiting_receiver.slot if self._limiting_receiver else None,
            [
                member.slot
                for member in permitted
                if member.multicast.is_excluded or self.is_on_broker
            ],
            self.is_probing(now),
            subnets=subnets if len({member.hello.subnet for member in permitted}) > 1 else [],
            speakers=[m.slot for m in permitted if not m.multicast.is_listener]
            if is_crowd
            else None,
            reporter_step=_reporter_step(permitted),
        )

    def _loss_to_expect(self, members: list[Member]) -> float:
        """In a crowd, too little parity has everyone ask for more, so it errs the other way."""
        if not self._roster.is_crowd:
            return self._control.sure_loss
        listening = [member.multicast for member in members if member.multicast.is_listening]
        losses = [each.loss for each in listening if each.loss is not None]
        typical = min(fmean(losses), _BAD_LOSS) if losses else _UNMEASURED_LOSS
        return max(typical, self._control.sure_loss)

    def subnets(self) -> list[str]:
        """Those of the members, the best to multicast on first."""
        permitted = [member for member in self._roster if member.multicast.permit]
        return [subnet for subnet, _ in _subnets_of(permitted)]

    def senders(self) -> list[Member]:
        """Those that share the rate now."""
        return [
            member
            for member, wave in self._latest_wave.items()
            if member.is_present and member.status and member.multicast.reception
            if member.multicast.reception.is_sending or member.status.horizon < wave
        ]

    def _does_most_of_a_crowd_hear_well(self) -> bool:
        """Then no queue is full, since that would drop the same datagrams for all."""
        losses = (member.multicast.latest_loss for member in self._roster.present())
        well = sum(loss is not None and loss < _WORSE for loss in losses)
        return self._roster.is_crowd and 2 * well > len(self._roster)

    def _excuse_losses(self) -> None:
        """What a full queue or buffer drops is nobody's fault."""
        for member in self._roster:
            member.multicast.excuse()

    def _exclude_the_worst(self, listeners: list[Member], now: float) -> None:
        """Loss that all share may be congestion, and has to last before it counts.

        Nor does one judgment count: it may be of a moment's outage that others have yet to report.
        """
        losses = {m: m.multicast.loss for m in listeners if m.multicast.loss is not None}
        is_crowd = self._roster.is_crowd
        if is_crowd and not _are_copies_cheaper([x for x in losses.values() if x > _FAR_WORSE]):
            losses = {m: loss for m, loss in losses.items() if m.flags.is_deferred}
        for member, loss in losses.items():
            is_lasting = (member.multicast.earlier_loss or 0) > _BAD_LOSS
            is_alone = not is_crowd and loss > min(losses.values()) + _FAR_WORSE
            is_repeated = member.multicast.loss_before_latest > _BAD_LOSS
            if loss > _BAD_LOSS and (is_lasting or (is_alone and is_repeated)):
                log.warning(
                    "%s loses %.0f%% of multicast; it will use the broker instead",
                    member.name,
                    100 * loss,
                )
                member.multicast.exclude(now)

    def _choose_limiting_receiver(self, listeners: list[Member]) -> None:
        """The worst off of those that hear a sender at work."""
        senders = self.senders()
        able = [m for m in listeners if any(m.multicast.hears(s.slot) for s in senders)]
        losses = {member: member.multicast.usual_loss for member in able or listeners}
        current, worst = self._limiting_receiver, max(losses, key=losses.__getitem__, default=None)
        if current and worst and current in losses and losses[worst] <= losses[current] + _WORSE:
            return
        if worst is not current:
            self._limiting_receiver = worst
            self._control.change_limiting_receiver()

    def _expect_samples(self, now: float) -> None:
        """Slow down if none come while the limiting receiver has something to hear."""
        limiting = self._limiting_receiver
        if not limiting or all(sender is limiting for sender in self.senders()):
            self._expected_at = now
        elif now - self._expected_at > _MISSED_SAMPLE_SECONDS * self._roster.heartbeat_seconds:
            self._expected_at = now
            self._control.miss_samples()

    def _compare_with_broker(
        self, fallback: BrokerFallback, listeners: list[Member], now: float
    ) -> None:
        blocks, block_size = self._manifest.blocks, self._manifest.block_size
        second_packets = max(int(self._control.rate / block_size), 1)
        self.most_packets = second_packets if fallback.is_trying(now) else sys.maxsize
        if self.is_on_broker or self.is_flowing(now):
            ranks = [member.status.rank for member in listeners if member.status]
            left_bytes = (blocks - min(ranks, default=blocks)) * block_size
            left_bytes *= not self._control.is_starting
            fallback.review(listeners, self._control.proven_rate, left_bytes, now)


def _reporter_step(members: list[Member]) -> int:
    """Until a datagram is lost, reports of losses would only cost bytes."""
    is_needed = any(member.multicast.has_lost for member in members)
    return max(len(members) // _LOSS_REPORTERS, 1) * is_needed


def _are_copies_cheaper(losses: list[float]) -> bool:
    """Than the repairs that these receivers share. By measurement, those come to a little over
    1 / (1 - loss)² copies, since most are lost too, and each round of asking costs a crowd."""
    repaired_copies = _REPAIR_MARGIN / max(1 - fmean(losses or [0]), 0.01) ** 2
    return len(losses) <= max(_MOST_EXCLUDED, repaired_copies)


def _subnets_of(members: list[Member]) -> list[tuple[str, int]]:
    """Those on which something is still needed come first, and then the fuller ones."""
    counts = Counter(member.hello.subnet for member in members)
    incomplete = {member.hello.subnet for member in members if not member.is_whole}
    usable = counts.keys() - {"", LOOPBACK.subnet}
    ranked = sorted(usable, key=lambda subnet: (subnet not in incomplete, -counts[subnet], subnet))
    # A peer asks only whether it is alone there, and each change costs a beacon.
    return [(subnet, min(counts[subnet], 2)) for subnet in ranked[:MAX_SUBNETS]]
