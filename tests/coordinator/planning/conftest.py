"""An oracle that shares nothing with the planners: every rate vector against every cut."""

import itertools
import math
from functools import cache

import numpy as np
import pytest


@cache
def _byte_products():
    """The multiplication table of GF(256), by shifting and adding."""
    left, table = np.arange(256)[:, None], np.zeros((256, 256), int)
    for bit in range(8):
        table ^= left * (np.arange(256) >> bit & 1)
        left = (left << 1) ^ (left >> 7) * 0x11D
    return table


def _rank(rows, order=256):
    """Over GF(256) or a prime field, by elimination without division."""
    rows, found = np.array(rows, int), 0
    while rows.any():
        row, column = np.argwhere(rows)[0]
        pivot, factors = rows[row], rows[:, column, None]
        if order == 256:
            rows = _byte_products()[rows, pivot[column]] ^ _byte_products()[factors, pivot]
        else:
            rows = (rows * pivot[column] - factors * pivot) % order
        found += 1
    return found


class BruteForce:
    """All plans for peers that hold these matrices, in which nobody sends more than `most`."""

    def __init__(self, matrices, order=256, most=None):
        count = len(matrices)
        self.size = _rank(np.vstack(matrices), order)
        self.ranks = {
            group: _rank(np.vstack([matrices[peer] for peer in group]), order)
            for length in range(1, count + 1)
            for group in itertools.combinations(range(count), length)
        }
        plans = np.indices([(most or self.size) + 1] * count).reshape(count, -1).T
        for group, rank in self.ranks.items():
            plans = plans[np.delete(plans, group, axis=1).sum(axis=1) >= self.size - rank]
        self.plans = plans

    def allows(self, rates):
        return bool((self.plans == list(rates)).all(axis=1).any())

    def best(self, peers, objective, budget=None):
        """The least (total, cost) if fair, or (cost, total) otherwise; as (total, cost) or None."""
        plans = self.plans[(self.plans <= [_capacity(peer) for peer in peers]).all(axis=1)]
        if budget is not None:
            plans = plans[plans.sum(axis=1) == budget]
        if not len(plans):
            return None
        totals, costs = plans.sum(axis=1), np.zeros(len(plans))
        for peer, sent in zip(peers, plans.T, strict=True):
            costs += np.array([_cost(peer, objective, n) for n in range(sent.max() + 1)])[sent]
        keys = (costs, totals) if objective == "fair" else (totals, costs.round(9))
        winner = np.lexsort(keys)[0]
        return totals[winner], pytest.approx(costs[winner])


def _capacity(peer):
    return math.inf if peer.capacity is None else peer.capacity


def _cost(peer, objective, sent):
    if objective == "fair":
        return sent * math.log(max(sent, 1))
    curve = getattr(peer, "cost", None)
    return curve(sent) if curve else peer.weight * sent**peer.exponent


@pytest.fixture(scope="session")
def brute_force():
    return BruteForce


@pytest.fixture(scope="session")
def rank():
    return _rank
