"""The default planner, whose number of steps grows only with the logarithm of the file's size.

It finds what Algorithms 3, 4 and 7 find, but moves packets in bulk. Share the budget as if only
each peer's own needs constrained it, and offer those shares to Algorithm 2 as capacities. Usually
all of them fit, and they are optimal. Otherwise some peers have run out of allowance together. An
optimum gives those peers exactly that allowance, so they and the rest are two smaller problems.
This is the decomposition method of Fujishige (1980) and Groenevelt (1991).
"""

from functools import cache
from heapq import heapify, heappop, heappush

from .edmonds import cheapest_vertex, modified_edmonds
from .goal import Goal, Rates
from .holdings import Holdings
from .polyhedron import Allowance
from .search import minimum_cost


def optimal_rates(holdings: Holdings, goal: Goal, budget: int | None = None) -> Rates:
    """The best rates that total `budget`, or at any total. The problem must be feasible."""
    if budget is None:
        least = least_total(holdings, goal.limits)
        budget = least if goal.fair else cheapest_total(holdings, goal, least)
    return cheapest_rates(Allowance(holdings, budget), goal)


def cheapest_total(holdings: Holdings, goal: Goal, least: int) -> int:
    """Algorithm 4, within a bracket found by growing strides: the answer is often near `least`."""
    method = cheapest_vertex if goal.linear else cheapest_rates
    spend = cache(lambda budget: method(Allowance(holdings, budget), goal))
    largest, budget, stride = goal.largest_budget(holdings.size), least, 1
    while budget + stride <= largest and goal.cheaper(spend(budget + stride), than=spend(budget)):
        least, budget, stride = budget + 1, budget + stride, stride * 4
    return minimum_cost(goal, spend, least, min(budget + stride - 1, largest))


def least_total(holdings: Holdings, limits: list[int]) -> int:
    """What Algorithm 3 finds, by Newton's method. The capacities must be feasible.

    If Algorithm 2 falls short with k tight groups, a budget larger by one lets each of them send
    one more, which closes the gap by k − 1 at most.
    """
    lacks = [holdings.size - rank for rank in holdings.ranks]
    if not any(lacks):
        return 0
    budget = max(*lacks, -(-sum(lacks) // (len(lacks) - 1)))
    order = sorted(holdings.peers, key=lambda peer: lacks[peer])
    while True:
        rates, groups = modified_edmonds(Allowance(holdings, budget), order, limits)
        gap = budget - sum(rates)
        if not gap:
            return budget
        budget += -(-gap // (len(groups) - 1))


def cheapest_rates(allowance: Allowance, goal: Goal) -> Rates:
    """What Algorithm 7 finds, by decomposition. The budget must be feasible."""
    limits = [min(limit, allowance.alone(peer)) for peer, limit in enumerate(goal.limits)]
    settled = [0] * len(limits)
    pending = [(list(allowance.holdings.peers), allowance.budget)]
    while pending:
        peers, total = pending.pop()
        shares = _cheapest_shares(goal, peers, total, limits)
        senders = [peer for peer in peers if shares[peer]]
        rates, groups = modified_edmonds(allowance, senders, shares, settled=settled)
        if not groups:
            settled = rates
            continue
        tight = set().union(*groups)
        inside = [peer for peer in peers if peer in tight]
        outside = [peer for peer in peers if peer not in tight]
        spent = sum(rates[peer] for peer in inside)
        pending += [(outside, total - spent), (inside, spent)]
    return settled


def _cheapest_shares(goal: Goal, peers: list[int], total: int, limits: list[int]) -> dict[int, int]:
    """The `total` cheapest packets of these peers, under no constraint but their limits.

    While a batch for every peer still fits, the batch whose last packet is cheapest belongs to the
    answer. Batches shrink with what is left, down to single packets.
    """
    shares = dict.fromkeys(peers, 0)

    def offer(peer: int, batch: int) -> tuple[tuple[float, int], int, int]:
        count = min(batch, limits[peer] - shares[peer])
        return goal.price(peer, shares[peer] + count - 1), peer, count

    while total:
        peers = [peer for peer in peers if shares[peer] < limits[peer]]
        batch = max(1, total // (2 * len(peers)))
        offers = [offer(peer, batch) for peer in peers]
        heapify(offers)
        while total > (batch - 1) * len(offers):
            _, peer, count = heappop(offers)
            shares[peer] += count
            total -= count
            if shares[peer] < limits[peer]:
                heappush(offers, offer(peer, batch))
    return shares
