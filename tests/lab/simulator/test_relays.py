"""One site and a distant source, which only the broker reaches."""

from functools import partial

import numpy as np
import pytest

from swapmeet.coordinator import CoordinatorOptions
from swapmeet.coordinator.logic import Coordinator
from swapmeet.lab.simulator import Faults, Simulation, hosts
from swapmeet.peer import PeerOptions

BLOCKS, BLOCK_SIZE = 600, 4096


@pytest.fixture(autouse=True)
def distant_source(monkeypatch):
    monkeypatch.setattr(hosts, "Coordinator", partial(Coordinator, distant="hub"))


def site_of(devices, holders=0, seed=0):
    """The source is peer 0, and any holders follow it."""
    known = np.zeros((1 + devices, BLOCKS), bool)
    known[: 1 + holders] = True
    everyone = [PeerOptions(name="hub", weight=1e-3, no_multicast=True), *[PeerOptions()] * devices]
    options = CoordinatorOptions(multicast=True, objective="cost", patience=10)
    simulation = Simulation(
        known, seed=seed, block_size=BLOCK_SIZE, options=options, peer_options=everyone
    )
    for device in simulation.peers[1:]:
        device.download_bytes_per_second = 1e6
    return simulation


def copies_across(simulation, absent=None):
    """Of packets, to and from the broker."""
    simulation.run(200)
    peers = [
        peer for name, peer in simulation.report().peers.items() if name not in ("hub", absent)
    ]
    assert all(peer.complete for peer in peers) and not simulation.network.clients
    delivered = simulation.report().delivery
    return (delivered.needed + delivered.unneeded) / (BLOCKS * BLOCK_SIZE)


@pytest.mark.parametrize(
    ("devices", "loss"), [(2, 0), (8, 0), (8, 0.1), pytest.param(45, 0.02, marks=pytest.mark.slow)]
)
def test_one_copy_crosses(devices, loss):
    simulation = site_of(devices)
    simulation.network.faults = Faults(datagram_loss=loss)
    assert 1 <= copies_across(simulation) < 1.05


def test_nothing_crosses_that_the_site_has():
    simulation = site_of(4, holders=1)
    assert (copies_across(simulation), simulation.sent_bytes(0)) == (0, 0)


@pytest.mark.parametrize("seed", range(3))
def test_when_the_relay_dies_another_goes_on_from_there(seed):
    simulation = site_of(6, seed=seed)
    relay = partial(max, range(1, 7), key=simulation.sent_bytes)
    simulation.run(60, until=lambda: simulation.sent_bytes(relay()) > 0.6 * BLOCKS * BLOCK_SIZE)
    assert not any(peer.complete for peer in list(simulation.report().peers.values())[1:])
    simulation.peers[dead := relay()].kill()
    assert copies_across(simulation, absent=simulation.names[dead]) < 1.4


@pytest.mark.parametrize(("deaf", "copies"), [(1, 2), (4, 4)])
def test_each_that_cannot_hear_its_site_gets_a_copy_of_its_own(deaf, copies):
    simulation = site_of(4)
    for device in simulation.peers[1 : 1 + deaf]:
        device.datagram_loss = 1
    assert copies_across(simulation) < copies + 0.1
