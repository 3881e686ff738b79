from dataclasses import replace

import numpy as np

from swapmeet.coordinator.planning import InfeasibleError, plan
from swapmeet.coordinator.planning.model.conversion import generation_of, holdings_of
from swapmeet.coordinator.planning.model.polyhedron import Allowance, headroom_by_flow
from swapmeet.coordinator.planning.model.problem import goal_of
from swapmeet.coordinator.planning.paper.randomized import random_run
from swapmeet.coordinator.planning.paper.rank_rule import cheapest_sender, highest_sender, rank_rule


def spans_of(problem):
    generation = generation_of(problem)
    return [generation.field.span(basis) for basis in generation.bases]


def fair(peer, sent):
    return sent


def broadcast(spans, holding, rng):
    """Send a generic combination: of several draws, the one that is new to most peers."""
    draws = [holding.draw(rng) for _ in range(4)]
    vector = min(draws, key=lambda vector: sum(vector in span for span in spans))
    for span in spans:
        span.add(vector)


def test_cheapest_sender_skips_peers_that_must_listen_or_are_forbidden():
    assert cheapest_sender([2, 4, 4], 6, 5, [0, 1, 2]) == 0
    assert cheapest_sender([2, 4, 4], 6, 4, [0, 1, 2]) == 1
    assert cheapest_sender([2, 4, 4], 6, 4, [0, None, 2]) == 2
    assert cheapest_sender([2, 4, 5], 6, 4, [0, 1, 1]) == 2
    assert cheapest_sender([2, 4, 4], 6, 2, [0, 1, 2]) is None


def test_highest_sender_breaks_a_tie_by_price():
    assert highest_sender([5, 4, 4], [None, 2, 1]) == 2
    assert highest_sender([5, 4], [None, None]) is None


def test_example_4_has_the_printed_senders_and_everyone_decodes(paper, matrices, rank):
    problem = paper(field=257)
    printed = [
        [[1, 7, 0, 0, 0, 0]],
        [[0, 4, 0, 3, 13, 8], [0, 11, 0, 2, 18, 6]],
        [[0, 0, 1, 1, 5, 11], [0, 0, 9, 5, 14, 17]],
    ]
    spans, tie_break = spans_of(problem), [0, 2, 1]
    schedule = rank_rule(
        spans,
        6,
        5,
        lambda peer, sent: (sent, tie_break[peer]),
        lambda peer: np.array(printed[peer].pop(0)),
    )
    assert [sender + 1 for sender, _ in schedule] == [1, 3, 2, 3, 2]
    for held in matrices(problem):
        assert rank(np.vstack([held, *(vector for _, vector in schedule)]), 257) == 6
    assert [span.rank for span in spans] == [2, 4, 4]


def test_an_infeasible_budget_gives_no_schedule(paper):
    spans, rng = spans_of(paper()), np.random.default_rng(0)
    for budget in range(5):
        assert rank_rule(spans, 6, budget, fair, lambda peer: spans[peer].draw(rng)) is None


def test_an_unlucky_draw_gives_no_schedule(paper):
    spans, rng = spans_of(paper()), np.random.default_rng(0)
    for unlucky in range(5):
        factors = iter(np.arange(5) != unlucky)

        def draw(peer, factors=factors):
            return spans[peer].draw(rng) * next(factors)

        assert rank_rule(spans, 6, 5, fair, draw) is None


def test_ranks_allow_the_same_senders_as_the_polyhedron(random_problem):
    rng = np.random.default_rng(1)
    for _ in range(30):
        problem = random_problem(rng, 5, 12)
        problem = replace(problem, peers=[replace(peer, capacity=None) for peer in problem.peers])
        budget = plan(problem).total + int(rng.integers(2))
        f = Allowance(holdings_of(problem), budget)
        held = spans_of(problem)
        spans = spans_of(problem)
        rates = [0] * 5
        for remaining in range(budget, 0, -1):
            allowed = [peer for peer in range(5) if headroom_by_flow(f, peer, rates, 1)]
            assert allowed == [
                peer
                for peer, span in enumerate(spans)
                if cheapest_sender([span.rank], 12, remaining, [0]) is not None
            ]
            sender = int(rng.choice(allowed))
            broadcast(spans, held[sender], rng)
            rates[sender] += 1


def test_the_highest_rank_sends_the_fewest_packets_even_under_capacities(random_problem):
    rng, checked = np.random.default_rng(2), 0
    for _ in range(60):
        problem = replace(random_problem(rng, 5, 12), objective="fair")
        try:
            fewest = plan(problem).total
        except InfeasibleError:
            continue
        held, spans, left = spans_of(problem), spans_of(problem), goal_of(problem).limits
        for _ in range(fewest):
            sender = highest_sender([span.rank for span in spans], [n or None for n in left])
            broadcast(spans, held[sender], rng)
            left[sender] -= 1
        assert [span.rank for span in spans] == [12] * 5
        checked += 1
    assert checked > 30


def test_blind_draws_succeed_as_often_as_lemma_6_promises_but_not_always(paper):
    generation, goal, rng = generation_of(paper()), goal_of(paper()), np.random.default_rng(3)
    runs = [random_run(generation, goal, 5, rng) for _ in range(1000)]
    assert (1 - 3 / 256) ** 5 <= runs.count([1, 2, 2]) / 1000 < 1
