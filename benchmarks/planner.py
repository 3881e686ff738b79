"""The default planner against HiGHS, and its growth. Exits 1 if it misses the target.

HiGHS gets the full cut-set integer program and must find the same optimum. Only its solving is
timed, not the listing of the cuts; ours runs from a Problem to its Plan. All times are CPU seconds.
"""

import argparse
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar, cast

import highspy
import numpy as np

from swapmeet.coordinator.planning import Peer, Problem, build_code, plan
from swapmeet.coordinator.planning.goal import Objective
from swapmeet.coordinator.planning.limits import LIMITS, MOST_PEERS_TIMES_PACKETS
from swapmeet.coordinator.planning.planner import Algorithm
from swapmeet.coordinator.planning.whole_file import Terms, whole_file_plan
from swapmeet.protocol.coding import KERNEL, Subspace

TARGET_RATIO = 20
TARGET_SIZE = (16, 64)
SEEDS = range(5)
GROWTH = [(8, 32), (16, 64), (32, 128), (64, 256), (100, 256)]
WHOLE_FILES = [(8, 4096), (64, 4096), (8, 262_144), (80, 40_960), (256, 4096)]
PATTERNS = ["random", "burst", "stripes", "prefixes", "source", "uneven", "scarce"]
GOALS: dict[str, tuple[Objective, int]] = {
    "fair": ("fair", 1),
    "linear": ("cost", 1),
    "quadratic": ("cost", 2),
}

Result = TypeVar("Result")


def timed(run: Callable[[], Result]) -> tuple[Result, float]:
    start = time.process_time()
    return run(), time.process_time() - start


def holdings(pattern: str, peers: int, blocks: int, rng: np.random.Generator) -> np.ndarray:
    """Who has which block. One that the pattern gives to nobody goes to a random peer."""
    peer, block = np.ogrid[:peers, :blocks]
    chance, start = rng.random((peers, blocks)), rng.integers(blocks, size=(peers, 1))
    known = {
        "half": chance < 0.5,
        "random": chance < 0.8,
        "burst": (block - start) % blocks >= blocks // 5,
        "stripes": block * peers // blocks == peer,
        "prefixes": block < np.where(peer == 0, blocks, start),
        "source": (peer == 0) & (block >= 0),
        "uneven": chance > np.linspace(0.02, 0.95, peers)[:, None],
        "scarce": chance < 3 / peers,
    }[pattern]
    lost = np.flatnonzero(~known.any(axis=0))
    known[rng.integers(peers, size=len(lost)), lost] = True
    return known


def weights(count: int) -> list[int]:
    return np.random.default_rng(0).integers(1, 10, count).tolist()


def problem_of(known: np.ndarray, goal: str, basis: np.ndarray | None = None) -> Problem:
    """With a basis, a peer holds the rows that `known` marks, in place of packets."""
    objective, exponent = GOALS[goal]
    peers = [
        Peer(
            str(index),
            np.flatnonzero(row) if basis is None else (),
            rows=() if basis is None else basis[row],
            weight=weight,
            exponent=exponent,
        )
        for index, (row, weight) in enumerate(zip(known, weights(len(known)), strict=True))
    ]
    return Problem(known.shape[1], peers, objective=objective)


def random_basis(size: int, rng: np.random.Generator) -> np.ndarray:
    while True:
        basis = rng.integers(256, size=(size, size), dtype=np.uint8)
        if Subspace(np.zeros(size, bool), basis).rank == size:
            return basis


def redrawn(problem: Problem, rng: np.random.Generator) -> Problem:
    """For each packet that a peer has, it gets a random combination of its own instead."""
    peers = [
        replace(peer, has=(), rows=rng.integers(256, size=(len(peer.has), problem.packets)))
        for peer in problem.peers
    ]
    return replace(problem, peers=peers)


def cut_set_program(known: np.ndarray, prices: list[int]) -> highspy.Highs:
    """For every group but none and all, the others must send what the group lacks."""
    count, size = known.shape
    groups = np.arange(1, 2**count - 1)[:, None] >> np.arange(count) & 1
    lacked = (groups @ known == 0).sum(axis=1)
    rows, columns = np.nonzero(1 - groups)
    starts = np.searchsorted(rows, np.arange(len(groups)))
    solver, everyone = highspy.Highs(), np.arange(count)
    for option, value in {"output_flag": False, "threads": 1, "mip_rel_gap": 0.0}.items():
        solver.setOptionValue(option, value)
    solver.addVars(count, np.zeros(count), np.full(count, size))
    solver.changeColsCost(count, everyone, np.array(prices))
    solver.changeColsIntegrality(count, everyone, np.full(count, highspy.HighsVarType.kInteger))
    upper = np.full(len(groups), highspy.kHighsInf)
    solver.addRows(len(groups), lacked, upper, len(rows), starts, columns, np.ones(len(rows)))
    return solver


def against_highs() -> float:
    """The least ratio met."""
    print("\n| holdings | objective | swapmeet | HiGHS | median ratio | least ratio |")
    count, least = TARGET_SIZE[0], float("inf")
    for pattern in ("half", "scarce"):
        for goal, prices in [("fair", [1] * count), ("linear", weights(count))]:
            times = []
            for seed in SEEDS:
                known = holdings(pattern, *TARGET_SIZE, np.random.default_rng(seed))
                found, ours = timed(partial(plan, problem_of(known, goal)))
                solver = cut_set_program(known, prices)
                _, theirs = timed(solver.run)
                optimum = round(solver.getObjectiveValue())
                if optimum != (found.total if goal == "fair" else found.cost):
                    sys.exit(f"{pattern}, {goal}, seed {seed}: HiGHS has {optimum}, we {found}")
                times.append((ours, theirs, theirs / ours))
            ours, theirs, ratio = map(statistics.median, zip(*times, strict=True))
            lowest = min(ratio for *_, ratio in times)
            least = min(least, lowest)
            print(
                f"| {pattern} | {goal} | {ours:.4f} | {theirs:.2f} | {ratio:.0f} | {lowest:.0f} |"
            )
    return least


def growth() -> None:
    """The slowest of the objectives and of two patterns, at each size."""
    print("\n| peers × packets | raw | coded, shared | coded, unrelated | code construction |")
    for peers, size in GROWTH:
        rng = np.random.default_rng(0)
        basis = random_basis(size, rng)
        raw, coded, unrelated, code = [], [], [], []
        for pattern in ("half", "scarce"):
            known = holdings(pattern, peers, size, rng)
            for goal in GOALS:
                raw.append(timed(partial(plan, problem_of(known, goal)))[1])
                coded.append(timed(partial(plan, problem_of(known, goal, basis)))[1])
                unrelated.append(timed(partial(plan, redrawn(problem_of(known, goal), rng)))[1])
            problem = problem_of(known, "fair", basis)
            code.append(timed(partial(build_code, problem, plan(problem).rates))[1])
        cells = [f"{max(times):.3f}" for times in (raw, coded, unrelated, code)]
        print(f"| {peers} × {size} | {' | '.join(cells)} |")


def at_the_limits() -> None:
    """Each method on the largest problems that it accepts: scarce packets, quadratic costs."""
    print("\n| method | raw | GF(256) | GF(257) |")
    for method, limits in LIMITS.items():
        cells = []
        for field, limit in zip((None, 256, 257), limits, strict=True):
            if limit is None:
                cells.append("")
                continue
            rng = np.random.default_rng(0)
            size = min(limit.packets, MOST_PEERS_TIMES_PACKETS // limit.peers)
            known = holdings("scarce", limit.peers, size, rng)
            problem = problem_of(known, "quadratic", random_basis(size, rng) if field else None)
            problem = replace(problem, field=field or 256)
            if method == "code":
                run = partial(build_code, problem, plan(problem).rates)
            else:
                run = partial(plan, problem, cast(Algorithm, method))
            cells.append(f"{timed(run)[1]:.1f}")
        print(f"| {method} | {' | '.join(cells)} |", flush=True)


def whole_file_times(known: np.ndarray, coded: list[list[Subspace]]) -> list[float]:
    times = []
    for objective, exponent in GOALS.values():
        terms = [Terms(str(i), weight, exponent) for i, weight in enumerate(weights(len(known)))]
        times.append(timed(partial(whole_file_plan, terms, known, coded, objective))[1])
    return times


def whole_files() -> None:
    """For each pattern, the time under `fair` and under the slower of the two costs."""
    print(f"\n| peers × blocks | {' | '.join(PATTERNS)} |")

    def row(label: str, times: list[list[float]]) -> None:
        cells = [f"{fair:.3f} / {max(costs):.3f}" for fair, *costs in times]
        print(f"| {label} | {' | '.join(cells)} |", flush=True)

    for peers, blocks in WHOLE_FILES:
        files = (holdings(name, peers, blocks, np.random.default_rng(0)) for name in PATTERNS)
        row(f"{peers} × {blocks:,}", [whole_file_times(known, []) for known in files])
    rng, times = np.random.default_rng(0), []
    for pattern in PATTERNS:
        known = holdings(pattern, 8, 4096, rng).reshape(8, 128, 32).transpose(2, 0, 1)
        bases = rng.integers(256, size=(32, 128, 128), dtype=np.uint8)
        coded = [
            [Subspace(np.zeros(128, bool), basis[heard]) for heard in generation]
            for basis, generation in zip(bases, known, strict=True)
        ]
        times.append(whole_file_times(np.zeros((8, 0), bool), coded))
    row("8 × 32 coded generations of 128", times)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limits", action="store_true", help="time only the largest problems")
    options = parser.parse_args()
    print(f"kernel {KERNEL}, HiGHS {highspy.Highs().version()}")
    if options.limits:
        at_the_limits()
        return 0
    ratio = against_highs()
    growth()
    whole_files()
    print(f"\nleast ratio to HiGHS {ratio:.0f}, target {TARGET_RATIO}")
    return int(ratio < TARGET_RATIO)


if __name__ == "__main__":
    sys.exit(main())
