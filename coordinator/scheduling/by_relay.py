"""The `planned` schedule for one site and a distant source. These are the paper's two stages.

What nobody at the site has crosses through the broker to its best heard member, the *relay*.
The site then shares it by multicast. That is done for each generation, so little is lost when a
relay dies.
"""

import numpy as np

from ...protocol.content.index import BlockIndex
from ..membership.member import Member
from ..options import CoordinatorOptions
from .by_holdings import ScheduleByHoldings
from .schedule import Generation, Order


class ScheduleByRelay(ScheduleByHoldings):
    def __init__(
        self, index: BlockIndex, options: CoordinatorOptions, rng: np.random.Generator, source: str
    ) -> None:
        """`source` is the name of the distant member, which has to state the lowest cost."""
        super().__init__(index, options, rng)
        self._source = source

    def order(self, generation: Generation, members: list[Member]) -> Order | None:
        site = [member for member in members if member.name != self._source]
        receivers = [member for member in site if member.is_receiving and not member.is_whole]
        audiences = {
            sender: {member for member in receivers if member.multicast.hears(sender.slot)}
            for sender in members
            if not sender.multicast.is_listener
        }
        hearing = set[Member]().union(*(audiences.get(member, ()) for member in site))
        holders = [m for m in site if m.is_whole and (audiences.get(m) or m not in audiences)]
        sharing = [member for member in site if member in hearing] + holders
        if hearing and (order := super().order(generation, sharing)):
            return order
        sources = [member for member in members if member not in site]
        direct = {member for member in receivers if member not in hearing}
        direct.update(*(audiences.get(source, ()) for source in sources))
        if hearing and not direct & hearing:
            direct.add(min(hearing, key=lambda m: (-len(audiences.get(m, ())), m.slot)))
        return super().order(generation, sources + [m for m in receivers if m in direct])
