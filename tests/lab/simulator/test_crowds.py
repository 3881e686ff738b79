"""Crowds in the simulator: what they cost, and that nobody is lost in one."""

import numpy as np
import pytest
from msgspec.structs import replace

from swapmeet.coordinator import CoordinatorOptions
from swapmeet.lab.patterns import Pattern
from swapmeet.lab.simulator import Faults, Medium, Processor, Simulation
from swapmeet.peer import PeerOptions
from swapmeet.protocol.wire.messages import Beacon, Hello, Repair
from swapmeet.protocol.wire.records import Ability

BLOCK_SIZE, MBIT, CROWD = 8192, 125_000, 30
slow = pytest.mark.slow


def crowd(pattern="source", peers=CROWD, blocks=128, everyone=None, known=None, **options):
    if known is None:
        known = Pattern.parse(pattern).known(peers, blocks, np.random.default_rng(1))
    options = CoordinatorOptions(**{"multicast": True} | options)
    simulation = Simulation(known, block_size=BLOCK_SIZE, options=options, peer_options=everyone)
    simulation.network.medium = Medium(bytes_per_second=8 * MBIT)
    simulation.network.faults = Faults(datagram_loss=0.02)
    return simulation


def finish(simulation):
    simulation.run(600)
    report = simulation.report()
    assert report.complete and not simulation.network.clients, simulation.coordinator.logic.note
    return report


def by_broker(report):
    return report.delivery.needed + report.delivery.unneeded


def senders(report):
    return [number for number, peer in enumerate(report.peers.values()) if peer.sent_packets]


def until_under_way(simulation):
    simulation.run(60, until=lambda: simulation.network.medium_bytes > 200_000)


def published_by(hosts, kind):
    """A list that fills with their messages of that kind."""
    messages = []

    def note(message):
        messages.extend([message] * isinstance(message, kind))
        return message

    for host in hosts:
        host.intercept = note
    return messages


def test_a_few_speak_for_all():
    report = finish(crowd("random:0.2", blocks=512))
    assert sum(peer.multicast_bytes > 0 for peer in report.peers.values()) <= 8
    assert report.sent_packets <= 1.04 * report.bound_packets
    assert by_broker(report) == 0


def test_few_ask_for_what_all_have_lost():
    simulation = crowd(peers=48, multicast_rate=4 * MBIT)
    simulation.network.faults = Faults()
    requests = published_by(simulation.peers, Repair)
    until_under_way(simulation)
    simulation.network.faults = Faults(datagram_loss=1)
    simulation.run(0.1)
    simulation.network.faults = Faults()
    assert finish(simulation).overhead.resent == 0
    assert 0 < len(requests) < 12


def test_the_manifest_and_the_grants_are_not_copied_for_each_peer():
    report = finish(crowd("random:0.2", blocks=1024))
    manifest_bytes = 8 * 1024
    listeners = [peer for peer in report.peers.values() if not peer.sent_packets]
    assert np.median([peer.delivered_bytes for peer in listeners]) < manifest_bytes / 3


@pytest.mark.parametrize("multicast", [False, True])
@slow
def test_waiting_costs_a_crowd_what_it_costs_two_dozen(multicast):
    def bytes_of_waiting(peers):
        simulation = crowd(peers=peers, blocks=4, multicast=multicast)
        simulation.peers[0].kill()
        simulation.run(12)
        traffics = [host.wire.traffic for host in simulation.network.clients]
        before = sum(each.published + each.delivered for each in traffics)
        simulation.run(24)
        assert len(simulation.coordinator.logic.roster.present()) == peers - 1
        return sum(each.published + each.delivered for each in traffics) - before

    assert bytes_of_waiting(96) < 1.1 * bytes_of_waiting(24)


def test_when_each_holds_a_part_of_its_own_all_speak():
    report = finish(crowd(known=np.eye(CROWD, dtype=bool).repeat(2, axis=1)))
    assert (len(senders(report)), by_broker(report)) == (CROWD, 0)


def test_a_dead_speaker_is_noticed_and_replaced_without_the_broker(caplog):
    simulation = crowd("random:0.2", blocks=512, patience=5)
    until_under_way(simulation)
    dead = next(host for host in simulation.peers if host.wire.traffic.multicast > 10_000)
    dead.kill()
    simulation.run(60)
    assert f"{dead.logic.membership.name} has gone silent" in caplog.text
    assert sum(storage.is_finished for storage in simulation.storages) == CROWD - 1
    assert by_broker(simulation.report()) == 0


def test_a_stall_that_a_quarter_share_is_waited_out(caplog):
    simulation = crowd("random:0.2", blocks=512)
    until_under_way(simulation)
    for host in simulation.peers[::4]:
        host.intercept = lambda _: None
    simulation.run(12)
    for host in simulation.peers[::4]:
        host.intercept = lambda message: message
    assert finish(simulation).overhead.resent == 0
    assert "silent" not in caplog.text


@pytest.mark.parametrize(("loss", "most_copies"), [(0.35, 2.5), (0.55, 16), (0.8, 16)])
@slow
def test_six_that_hear_badly_get_repairs_or_copies_and_finish(loss, most_copies):
    """In a set, each of the six shares its bit with one other, so copies alone come to 13."""
    simulation = crowd(blocks=330)
    for host in simulation.peers[-6:]:
        host.datagram_loss = loss
    report = finish(simulation)
    assert report.medium_bytes < most_copies * report.size


@slow
def test_when_most_die_at_once_that_is_noticed_too():
    simulation = crowd(patience=5)
    until_under_way(simulation)
    for host in simulation.peers[3:]:
        host.kill()
    simulation.run(60)
    assert not simulation.network.clients
    assert all(storage.is_finished for storage in simulation.storages[:3])


@slow
def test_a_restarted_peer_does_not_wait_for_a_crowds_long_silence():
    simulation = crowd(peers=100, blocks=4, keep_open=True)
    simulation.run(5)
    simulation.restart_peer(7)
    simulation.run(10)
    assert simulation.peers[7].logic.welcome


@slow
@pytest.mark.parametrize("is_from_the_start", [True, False])
def test_one_that_is_deaf_is_served_and_the_rest_get_no_copy(is_from_the_start):
    simulation = crowd(peers=64, everyone=[PeerOptions(rate=250_000)] * 64)
    if not is_from_the_start:
        until_under_way(simulation)
    simulation.peers[-1].datagram_loss = 1
    report = finish(simulation)
    assert list(report.peers.values())[-1].delivered_bytes > report.size / 2
    assert by_broker(report) <= 1.3 * report.size, "three others have the same bit in a set"


def test_a_speaker_that_nobody_hears_is_replaced():
    known = np.zeros((CROWD, 128), bool)
    known[:10] = True
    simulation = crowd(known=known)
    mute, multicast = simulation.peers[:6], simulation.network.multicast
    simulation.network.multicast = lambda host, frames: host in mute or multicast(host, frames)
    report = finish(simulation)
    assert (senders(report), by_broker(report)) == ([6, 7, 8, 9], 0)


def test_without_the_coordinators_multicast_data_is_still_multicast():
    simulation = crowd()
    remote, multicast = simulation.coordinator, simulation.network.multicast
    simulation.network.multicast = lambda host, frames: host is remote or multicast(host, frames)
    assert by_broker(finish(simulation)) == 0


@slow
def test_costs_and_capacities_are_kept():
    everyone = [PeerOptions(weight=1 + number % 10) for number in range(CROWD)]
    everyone[0] = PeerOptions(weight=1, capacity=3 * BLOCK_SIZE)
    everyone[10] = PeerOptions(weight=1, capacity=0)
    simulation = crowd("random:0.2", blocks=512, everyone=everyone)
    report = finish(simulation)
    assert (simulation.sent_bytes(0) <= 3 * BLOCK_SIZE, simulation.sent_bytes(10)) == (True, 0)
    assert report.cost <= 1.1 * report.optimal_cost
    assert by_broker(report) == 0


def test_a_peer_that_knows_no_crowds_gets_a_beacon_every_second():
    simulation = crowd(blocks=4, keep_open=True)
    old, beacons = simulation.peers[1], []
    old.intercept = lambda message: (
        replace(message, abilities=message.abilities & ~Ability.CROWDS & ~Ability.MULTICAST)
        if isinstance(message, Hello)
        else message
    )
    simulation.run(5)
    receive = old.logic.receive
    old.logic.receive = lambda message: (
        beacons.append(isinstance(message, Beacon)),
        receive(message),
    )
    simulation.run(10)
    assert sum(beacons) >= 8


@pytest.mark.parametrize(
    ("peers", "pattern", "blocks", "buffer_datagrams"),
    [
        (48, "source", 256, 184),
        pytest.param(256, "source", 512, 184, marks=slow),
        pytest.param(256, "random:0.2", 1024, 3600, marks=slow),
    ],
)
def test_overload_slows_an_exchange_and_does_not_multiply_its_bytes(
    peers, pattern, blocks, buffer_datagrams, caplog
):
    """One CPU, on which all together can take in a fifth of what the channel carries."""
    simulation = crowd(pattern, peers, blocks)
    simulation.network.medium = Medium(bytes_per_second=40 * MBIT)
    datagram_seconds = 5 * 1514 / (40 * MBIT) / peers
    processor = Processor(simulation.network, 500e-6, datagram_seconds, buffer_datagrams)
    for host in simulation.network.clients:
        host.processor = processor
    report = finish(simulation)
    bound_bytes = report.bound_packets * BLOCK_SIZE
    assert report.exchange_seconds > 4 * bound_bytes / (40 * MBIT)
    assert (by_broker(report), report.overhead.resent, caplog.text) == (0, 0, "")
    assert report.multicast_bytes < 1.4 * bound_bytes
