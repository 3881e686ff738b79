import re
from dataclasses import replace

import numpy as np
import pytest

from swapmeet.coordinator.planning import InfeasibleError, Peer, Problem, plan


def reason(problem):
    with pytest.raises(InfeasibleError) as raised:
        plan(problem)
    return str(raised.value)


def test_names_the_packets_that_nobody_has():
    assert reason(Problem(3, [Peer("a", [0]), Peer("b", [2])])) == "nobody has packet 1"
    assert reason(Problem(5000, [Peer("a", [0])])) == (
        "nobody has packets 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11 and 4988 more"
    )


def test_names_the_packets_that_nobody_can_decode():
    assert reason(Problem(3, [Peer("a", rows=[[1, 0, 2]]), Peer("b", rows=[[1, 1, 2]])])) == (
        "nobody can decode packets 0 and 2: all the peers' holdings together have rank 2, not 3"
    )


def test_says_how_far_a_budget_is_out(paper):
    assert reason(paper(budget=4)) == (
        "the budget of 4 is 1 packet too small: the shortest plan sends 5"
    )
    assert reason(paper(budget=8, capacity=[2, 2, 2])) == (
        "the budget of 8 is 2 packets too large: "
        "it must be spent exactly, and the capacities add up to 6"
    )


def test_names_a_lone_peer_whose_capacity_is_too_small(paper):
    assert reason(paper(capacity=[0, None, None])) == (
        "the capacity of user1 is 1 packet too small: "
        "it may send 0, but the other peers need 1 that only it can supply"
    )


def test_the_group_named_is_the_one_furthest_short(random_problem, matrices, brute_force):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(60):
        problem = random_problem(rng, 5, 7)
        limits = rng.integers(3, size=5).tolist()
        peers = [replace(p, capacity=c) for p, c in zip(problem.peers, limits, strict=True)]
        short = {
            tuple(sorted(set(range(5)) - set(group))): 7 - rank - np.delete(limits, group).sum()
            for group, rank in brute_force(matrices(problem), most=1).ranks.items()
        }
        if max(short.values()) > 0:
            text = reason(replace(problem, peers=peers))
            named = tuple(map(int, re.findall(r"\bp(\d)", text)))
            assert f"is {short[named]} packet" in text
            assert short[named] == max(short.values())
            refused += 1
    assert refused > 20
