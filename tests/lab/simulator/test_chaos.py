"""Random faults from a seed; then calm, in which the exchange must finish.

To repeat one seed: pytest tests/lab/simulator/test_chaos.py --seeds 10000 -k '[SEED]'
"""

import random

import numpy as np

from swapmeet.coordinator import CoordinatorOptions
from swapmeet.coordinator.states import OVER, State
from swapmeet.lab.patterns import Pattern
from swapmeet.lab.simulator import Faults, Medium, Simulation
from swapmeet.peer import PeerOptions
from swapmeet.protocol.coding import Subspace

PATTERNS = [
    "random:0.2",
    "random:0.6",
    "burst:0.4",
    "stripes",
    "uneven:0-0.9",
    "truncated",
    "source",
]
EVENTS = ["cut", "mend", "mend", "crash", "restart", "restart", "clock", "die", "deafen"]
STORM_SECONDS = 25
PATIENCE_SECONDS = 60


def pytest_generate_tests(metafunc):
    metafunc.parametrize("seed", range(metafunc.config.getoption("--seeds")))


def set_up(seed, dice):
    peers, blocks = dice.randint(2, 6), dice.randint(1, 90)
    known = Pattern.parse(dice.choice(PATTERNS)).known(peers, blocks, np.random.default_rng(seed))
    schedule, size = dice.choice(["planned", "planned", "rounds"]), dice.choice([4, 8, 16, 32])
    options = CoordinatorOptions(
        schedule=schedule,
        budget=dice.choice([None, dice.randint(1, size)]) if schedule == "rounds" else None,
        generation_size=size,
        max_message=dice.choice([4000, 256_000]),
        wait=STORM_SECONDS + 15,
        patience=PATIENCE_SECONDS,
        multicast=seed % 3 == 0,
    )
    block_size = dice.choice([256, 256, 256, 8192])
    has_costs = dice.random() < 0.3
    everyone = [
        PeerOptions(
            weight=dice.randint(1, 9) if has_costs else None,
            exponent=dice.choice([1, 2]) if has_costs else None,
            capacity=dice.randint(0, blocks * block_size // 2) if dice.random() < 0.2 else None,
            rate=dice.choice([4, 8, 80]) * block_size,
            patience=PATIENCE_SECONDS,
        )
        for _ in range(peers)
    ]
    simulation = Simulation(
        known,
        seed=seed,
        block_size=block_size,
        options=options,
        peer_options=everyone,
        coded=dice.random() < 0.25,
    )
    return simulation, everyone


def storm(simulation, dice):
    """Returns the peers that are gone for good."""
    simulation.network.faults = Faults(
        data_loss=dice.choice([0, 0.05, 0.3, 0.7]),
        control_loss=dice.choice([0, 0.05, 0.3]),
        duplication=dice.choice([0, 0.2]),
        delay=dice.choice([0, 0.1, 0.5]),
        delay_seconds=dice.choice([0.05, 1, 6]),
        datagram_loss=dice.choice([0, 0.05, 0.3, 0.7]),
        burst_datagrams=dice.choice([1, 8]),
    )
    simulation.network.medium = Medium(bytes_per_second=dice.choice([30_000, 300_000, 1e9]))
    end, gone = dice.uniform(2, STORM_SECONDS), set()
    while simulation.network.now < end:
        simulation.run(min(dice.expovariate(1), end - simulation.network.now + 0.01), lambda: False)
        if simulation.coordinator.logic.state in OVER:
            break
        number = dice.randrange(len(simulation.peers))
        host = dice.choice(
            [simulation.peers[number], simulation.peers[number], simulation.coordinator]
        )
        match dice.choice(EVENTS):
            case "deafen":
                host.datagram_loss = 1 - host.datagram_loss
            case "cut":
                host.is_cut_off = True
            case "mend":
                host.is_cut_off = False
            case "crash":
                host.kill()
            case "restart" if host is simulation.coordinator:
                simulation.restart_coordinator()
            case "restart" if number not in gone:
                simulation.restart_peer(number)
            case "clock":
                host.clock_offset_seconds += dice.uniform(-1e5, 1e5)
            case "die" if dice.random() < 0.3:
                simulation.peers[number].kill()
                gone.add(number)
    return gone


def calm(simulation, gone):
    simulation.network.faults = Faults()
    coordinator = simulation.coordinator
    if not coordinator.is_alive and coordinator.logic.state != State.CLOSED:
        simulation.restart_coordinator()
    for number, peer in enumerate(simulation.peers):
        if number not in gone and not peer.is_alive and not peer.logic.ended:
            simulation.restart_peer(number)
    for host in simulation.network.clients:
        host.is_cut_off = False


def hold_the_file(storages, blocks):
    pool = Subspace(np.any([np.zeros(blocks, bool), *(s.present for s in storages)], axis=0))
    for packet in (packet for storage in storages for packet in storage.packets):
        row = np.zeros(blocks, np.uint8)
        row[packet.blocks] = packet.coefficients
        pool.add(row)
    return pool.rank == blocks


def test_live_peers_complete_once_the_faults_stop(seed):
    dice = random.Random(seed)
    simulation, everyone = set_up(seed, dice)
    gone = storm(simulation, dice)
    calm(simulation, gone)
    live = [number for number in range(len(everyone)) if number not in gone]
    unlimited = [simulation.storages[n] for n in live if everyone[n].capacity is None]
    must_complete = hold_the_file(unlimited, simulation.manifest.blocks)

    simulation.run(600)

    assert not simulation.network.clients, f"seed {seed} hangs: {simulation.coordinator.logic.note}"
    for number, options in enumerate(everyone):
        if options.capacity is not None:
            assert simulation.sent_bytes(number) <= options.capacity, f"seed {seed} overspends"
    unfinished = [number for number in live if not simulation.storages[number].is_finished]
    reason = simulation.coordinator.logic.reason
    assert not (must_complete and unfinished), f"seed {seed} leaves {unfinished}: {reason}"
