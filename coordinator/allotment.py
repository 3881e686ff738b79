"""Looking ahead: who is to send how much in each generation.

Costs and capacities are totals for the whole file, so a generation planned alone would use up a
member that a later one cannot do without. Here each generation in turn is planned again against
the totals of all the others, until that stops helping.
"""

from collections import Counter
from collections.abc import Callable, Generator

from .combinations import Packets
from .member import Member
from .schedule import Generation
from .tariff import Objective, Tariff

_MAX_SWEEPS = 8
_WORTHWHILE_GAIN = 0.005


class Allotment:
    def __init__(self) -> None:
        self.reserved: Counter[Member] = Counter()
        self._shares: dict[Generation, Counter[Member]] = {}

    def settle(
        self,
        generations: list[Generation],
        members: list[Member],
        objective: Objective,
        plan: Callable[[Generation, Tariff], Packets],
    ) -> Generator[None]:
        """Yields after each generation, so that the caller can stay responsive."""
        tariff = Tariff(objective, self.reserved)
        before: tuple[int, float] | None = None
        for _ in range(_MAX_SWEEPS):
            for generation in generations:
                self.release(generation)
                self._shares[generation] = Counter(member for member, _ in plan(generation, tariff))
                self.reserved.update(self._shares[generation])
                yield
            excess = sum(self.excess(members).values())
            cost = sum(m.weight * (m.committed + self.reserved[m]) ** m.exponent for m in members)
            if before and not excess and cost >= (1 - _WORTHWHILE_GAIN) * before[1]:
                return
            before = excess, cost

    def release(self, generation: Generation) -> None:
        self.reserved.subtract(self._shares.pop(generation, ()))

    def excess(self, members: list[Member]) -> dict[Member, int]:
        """The members that are allotted more than they can send, and by how many packets."""
        over = {m: self.reserved[m] - m.room for m in members if m.room is not None}
        return {member: packets for member, packets in over.items() if packets > 0}
