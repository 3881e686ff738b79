"""An order as its senders are told it: their shares, which way each goes, and to whom."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from ...protocol.wire import topics
from ...protocol.wire.arrays import to_sparse
from ...protocol.wire.records import Ability, Share, Via
from ..membership.member import Member
from ..scheduling.schedule import Order
from .multicast.channel import Channel


class Assignment(NamedTuple):
    share: Share
    due: dict[Member, int]
    """How many of its packets each receiver is to get, if any."""


class Granting:
    def __init__(self, levels: int, channel: Channel | None, *, compress: bool) -> None:
        self._levels, self._channel, self._compress = levels, channel, compress

    def may_compress(self, order: Order) -> bool:
        return self._compress and all(m.hello.abilities & Ability.ZSTD for m in order.audience)

    def assign(self, order: Order, wave: int) -> dict[Member, Assignment]:
        numbers: dict[Member, list[int]] = {}
        for number, (sender, _) in enumerate(order.packets):
            numbers.setdefault(sender, []).append(number)
        has_sets = all(member.knows_sets for member in order.audience)
        return {
            sender: self._assign_to(
                sender, own, order, wave, has_sets=has_sets and sender.knows_sets
            )
            for sender, own in numbers.items()
        }

    def _assign_to(
        self, sender: Member, numbers: list[int], order: Order, wave: int, *, has_sets: bool
    ) -> Assignment:
        share = Share(sender.slot, len(numbers))
        due = {member: len(numbers) for member in order.audience if member is not sender}
        needs = {m: mask[numbers] for m, mask in order.needs.items() if has_sets and m in due}
        due = {
            m: n for m, n in (due | {m: int(mask.sum()) for m, mask in needs.items()}).items() if n
        }
        if self._channel:
            share.via = self._channel.route(sender, due, wave)
        if has_sets:
            by_broker = [
                m for m in due if share.via == Via.BROKER or not m.multicast.hears(sender.slot)
            ]
            sets = self._sets(by_broker, needs, len(numbers))
            by_set = sorted(zip(sets, numbers, strict=True))
            numbers = [number for _, number in by_set]
            share.runs = [(len(list(run)), to) for to, run in groupby(to for to, _ in by_set)]
        if rows := [row for n in numbers if (row := order.packets[n][1]) is not None]:
            share.coefficients = (matrix := np.array(rows)).tobytes()
            reads_sparse = sender.hello.abilities & Ability.SPARSE
            if reads_sparse and len(sparse := to_sparse(matrix)) < matrix.size:
                share.coefficients, share.sparse = b"", sparse
        return Assignment(share, due)

    def _sets(
        self, receivers: list[Member], needs: dict[Member, np.ndarray], count: int
    ) -> list[int]:
        sets, for_all = np.zeros(count, np.int64), 0
        is_single = len(receivers) == 1 and self._channel and self._channel.distant
        for member in receivers:
            slot = member.slot
            bit = topics.only(slot) if is_single else topics.bit_of(slot, self._levels)
            if member in needs:
                sets[needs[member]] |= bit
            else:
                for_all |= bit
        return (sets | for_all).tolist()
