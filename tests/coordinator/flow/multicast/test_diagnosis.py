"""Whoever asks for multicast is told if it is hardly used, once, and with the likely cause."""

import numpy as np
import pytest

from swapmeet.coordinator import CoordinatorOptions
from swapmeet.lab.patterns import Pattern
from swapmeet.lab.simulator import Medium, Simulation
from swapmeet.peer import PeerOptions


def simulate(peers, blocks=16, refusing=()):
    return Simulation(
        Pattern.parse("source").known(peers, blocks, np.random.default_rng(1)),
        block_size=16_384,
        options=CoordinatorOptions(multicast=True),
        peer_options=[PeerOptions(name=f"p{n}", no_multicast=n in refusing) for n in range(peers)],
    )


def warnings_of(simulation, caplog):
    simulation.run(120)
    assert simulation.report().complete
    simulation.coordinator.logic.window.channel.diagnosis.conclude()
    return [message for message in caplog.messages if message.startswith("multicast ")]


@pytest.mark.parametrize("refusing", [(), (3,)])
def test_nothing_is_said_while_most_packets_go_by_multicast(caplog, refusing):
    assert warnings_of(simulate(4, refusing=refusing), caplog) == []


@pytest.mark.parametrize(
    ("refusing", "named"),
    [((0,), "p0"), ((1, 2, 3), "p1, p2 and p3"), (range(1, 6), "p3 and 2 more")],
)
def test_peers_that_have_it_turned_off_are_named(caplog, refusing, named):
    (warning,) = warnings_of(simulate(6, refusing=refusing), caplog)
    assert f"{named}, by --no-multicast" in warning


def test_one_peer_that_it_never_reaches_is_named_though_most_are_reached(caplog):
    simulation = simulate(5)
    simulation.peers[3].datagram_loss = 1
    (warning,) = warnings_of(simulation, caplog)
    assert warning.startswith(
        "multicast carried nothing to p3: it did not arrive at p3; a firewall"
    )


def test_a_long_exchange_says_so_before_it_is_over(caplog):
    simulation = simulate(3, blocks=128)
    for host in simulation.peers[1:]:
        host.datagram_loss, host.download_bytes_per_second = 1, 150_000
    simulation.run(9)
    assert "did not arrive at p1 and p2" in caplog.text and not simulation.report().complete
    assert len(warnings_of(simulation, caplog)) == 1


def test_a_faster_broker_is_given_as_the_cause(caplog):
    simulation = simulate(4, blocks=256)
    simulation.network.medium = Medium(bytes_per_second=190_000)
    for host in simulation.peers:
        host.download_bytes_per_second = 12e6
    (warning,) = warnings_of(simulation, caplog)
    assert "the broker proved faster" in warning
