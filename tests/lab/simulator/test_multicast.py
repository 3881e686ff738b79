"""Multicast on a simulated channel. Time is simulated, so rates are exact, and can be tested."""

import numpy as np
import pytest
from msgspec.structs import astuple

from swapmeet.coordinator import CoordinatorOptions
from swapmeet.lab.patterns import Pattern
from swapmeet.lab.simulator import Faults, Medium, Simulation
from swapmeet.peer import PeerOptions

BLOCK_SIZE, MBIT = 16_384, 125_000


def simulate(
    pattern="source", peers=4, blocks=512, mbit=20, everyone=None, coded=False, seed=0, **options
):
    known = Pattern.parse(pattern).known(peers, blocks, np.random.default_rng(1))
    simulation = Simulation(
        known,
        seed=seed,
        block_size=BLOCK_SIZE,
        options=CoordinatorOptions(multicast=True, **options),
        peer_options=everyone,
        coded=coded,
    )
    simulation.network.medium = Medium(bytes_per_second=mbit * MBIT)
    return simulation


def finish(simulation):
    simulation.run(120)
    report = simulation.report()
    assert report.complete and not simulation.network.clients, simulation.coordinator.logic.note
    assert sum(astuple(report.overhead)) == report.published_bytes
    assert sum(astuple(report.delivery)) == report.delivered_bytes
    return report


def shares(report):
    return [round(peer.multicast, 1) for peer in report.peers.values()]


def use_of(simulation, report):
    capacity = simulation.network.medium.bytes_per_second * report.exchange_seconds
    return simulation.network.medium_bytes / capacity


@pytest.mark.parametrize(
    ("loss", "burst", "most"), [(0, 1, 1.07), (0.05, 1, 1.2), (0.2, 1, 1.5), (0.1, 10, 1.45)]
)
def test_loss_costs_little_more_than_itself_and_does_not_slow_the_rate(loss, burst, most):
    simulation = simulate("random:0.4", peers=6, blocks=1200)
    simulation.network.faults = Faults(datagram_loss=loss, burst_datagrams=burst)
    report = finish(simulation)
    assert simulation.network.medium_bytes <= most * report.bound_packets * BLOCK_SIZE
    assert use_of(simulation, report) > 0.75
    assert (shares(report), report.overhead.resent) == ([1] * 6, 0)


@pytest.mark.parametrize("seed", range(1, 28))
@pytest.mark.slow
def test_bursts_of_loss_are_not_taken_for_a_full_queue_or_a_bad_link(seed):
    simulation = simulate("random:0.4", peers=6, blocks=1200, seed=seed)
    simulation.network.faults = Faults(datagram_loss=0.1, burst_datagrams=10)
    report = finish(simulation)
    assert (use_of(simulation, report) > 0.75, shares(report)) == (True, [1] * 6)


@pytest.mark.parametrize(("mbit", "queue_seconds"), [(2, 0.05), (60, 0.05), (20, 0.004), (20, 1)])
@pytest.mark.slow
def test_the_rate_is_found_whatever_the_queue(mbit, queue_seconds):
    simulation = simulate(blocks=max(20 * mbit, 100))
    simulation.network.medium = Medium(bytes_per_second=mbit * MBIT, queue_seconds=queue_seconds)
    report = finish(simulation)
    assert use_of(simulation, report) > (0.8 if queue_seconds > 0.01 else 0.65)
    assert report.multicast_bytes < 1.3 * report.bound_packets * BLOCK_SIZE


@pytest.mark.slow
def test_the_rate_follows_a_channel_that_changes():
    simulation = simulate(blocks=2048, mbit=40)
    network = simulation.network
    for mbit, loss in ((40, 0), (10, 0), (10, 0.2), (40, 0.2)):
        network.medium = Medium(bytes_per_second=mbit * MBIT)
        network.faults = Faults(datagram_loss=loss)
        simulation.run(2.5)
        before = network.medium_bytes
        simulation.run(0.5)
        assert network.medium_bytes - before > 0.7 * 0.5 * mbit * MBIT, (mbit, loss)
    assert shares(finish(simulation))[1:] == [1] * 3


@pytest.mark.parametrize("limit", ["the channel's", "a peer's"])
def test_a_rate_that_is_given_is_kept_with_repairs_counted(limit):
    rate = 500_000
    options = {"multicast_rate": rate} if limit == "the channel's" else {}
    everyone = [PeerOptions(rate=None if options else rate)] * 4
    simulation = simulate(blocks=128, everyone=everyone, **options)
    simulation.network.faults = Faults(datagram_loss=0.2)
    report = finish(simulation)
    assert 0.8 * rate < report.multicast_bytes / report.exchange_seconds <= 1.02 * rate


@pytest.mark.parametrize(("loss", "after_seconds"), [(1, 0), (1, 1.5), (0.6, 0)])
@pytest.mark.slow
def test_one_that_hears_badly_is_served_by_the_broker_and_the_rest_are_not(loss, after_seconds):
    simulation = simulate(peers=5)
    simulation.run(after_seconds)
    simulation.peers[-1].datagram_loss = loss
    report = finish(simulation)
    assert shares(report)[1:-1] == [1] * 3
    assert shares(report)[-1] < 0.5
    assert report.medium_bytes < 3.5 * report.bound_packets * BLOCK_SIZE


@pytest.mark.parametrize("outage_seconds", [0.3, 0.6])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_the_first_to_report_an_outage_are_not_blamed_for_it(seed, outage_seconds):
    simulation = simulate("random:0.2", peers=8, blocks=1200, mbit=10, seed=seed)
    simulation.run(1.5 + 0.13 * seed)
    simulation.network.faults = Faults(datagram_loss=1)
    simulation.run(outage_seconds)
    simulation.network.faults = Faults()
    assert shares(finish(simulation)) == [1] * 8


def test_when_nobody_hears_no_data_is_multicast():
    simulation = simulate()
    simulation.network.faults = Faults(datagram_loss=1)
    report = finish(simulation)
    assert (report.multicast_bytes < 10_000, report.overhead.resent) == (True, 0)


@pytest.mark.parametrize("broker_mbit", [100, 0.5])
def test_multicast_gives_way_only_to_a_broker_that_is_faster(broker_mbit):
    simulation = simulate(blocks=256, mbit=1.5)
    for host in simulation.peers:
        host.download_bytes_per_second = broker_mbit * MBIT
    share = shares(finish(simulation))[-1]
    assert share < 0.3 if broker_mbit > 1 else share >= 0.8


@pytest.mark.parametrize(("schedule", "coded"), [("planned", True), ("rounds", False)])
def test_costs_capacities_and_either_schedule_go_by_multicast(schedule, coded):
    everyone = [PeerOptions(weight=9), PeerOptions(capacity=5 * BLOCK_SIZE), *[PeerOptions()] * 2]
    simulation = simulate("stripes", blocks=64, everyone=everyone, coded=coded, schedule=schedule)
    simulation.network.faults = Faults(datagram_loss=0.05)
    assert shares(finish(simulation)) == [1] * 4
    assert simulation.sent_bytes(1) <= 5 * BLOCK_SIZE
