"""Problems, and an oracle that shares no code with the planners: it tries every rate vector."""

import itertools
import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from swapmeet.coordinator.planning import Peer, Problem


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


@pytest.fixture
def paper():
    """`paper(weight=[1, 3, 2], objective="cost")` is the running example, varied."""

    def build(*, objective="fair", budget=None, field=256, **terms):
        peers = [
            Peer(f"user{index + 1}", has, **{key: values[index] for key, values in terms.items()})
            for index, has in enumerate([[0, 1], [1, 3, 4, 5], [2, 3, 4, 5]])
        ]
        return Problem(6, peers, objective=objective, budget=budget, field=field)

    return build


@pytest.fixture(scope="session")
def matrices():
    """`matrices(problem)` is each peer's holding as rows."""

    def build(problem):
        units = np.eye(problem.packets, dtype=int)
        return [np.vstack([units[list(peer.has)], *peer.rows]) for peer in problem.peers]

    return build


@pytest.fixture(scope="session")
def random_problem():
    """`random_problem(rng, peers, packets)` is complete, and may be raw, coded or both.

    Coded rows come from one small pool, so that holdings overlap as generic ones never do.
    """

    def build(rng, count, size, field=256):
        density = rng.uniform(0.1, 0.7)
        known = rng.random((count, size)) < density
        known[rng.integers(count, size=size), np.arange(size)] = True
        pool = rng.integers(field, size=(size, size)) * (rng.random((size, size)) < 3 / size)
        pool = np.triu(pool, 1) + np.eye(size, dtype=int)
        coded = rng.random(size) < rng.choice([0, 0.5, 1])
        peers = [
            Peer(
                f"p{peer}",
                np.flatnonzero(known[peer] & ~coded).tolist(),
                rows=pool[known[peer] & coded].tolist(),
                weight=float(rng.choice([0, 0.1, 1, 2, 7])),
                exponent=float(rng.choice([1, 1.5, 2, 3])),
                capacity=int(rng.integers(size + 1)) if rng.random() < 0.25 else None,
            )
            for peer in range(count)
        ]
        if rng.random() < 0.4:
            peers = [replace(peer, exponent=1.0) for peer in peers]
        return Problem(size, peers, field=field, objective=str(rng.choice(["fair", "cost"])))

    return build
