"""The report's bytes, against what the simulated network was given and what it carried."""

import numpy as np
import pytest

from swapmeet.coordinator import CoordinatorOptions
from swapmeet.lab.patterns import Pattern
from swapmeet.lab.simulator import Faults, Medium, Simulation
from swapmeet.protocol.transport.multicast.datagrams import WIRE_BYTES
from swapmeet.protocol.transport.multicast.joining import JOIN_BYTES
from swapmeet.protocol.wire.messages import Losses


def simulate(pattern, peers, **options):
    known = Pattern.parse(pattern).known(peers, 256, np.random.default_rng(1))
    options = CoordinatorOptions(multicast=True, **options)
    return Simulation(known, block_size=16_384, options=options)


def finish(simulation):
    """The report, the bytes of all the datagrams that were sent, and the reports of losses."""
    sizes, messages = [], []
    multicast, receive = simulation.network.multicast, simulation.coordinator.logic.receive

    def tap(host, frames):
        sizes.extend(len(datagram) + WIRE_BYTES for _, datagram in frames)
        multicast(host, frames)

    simulation.network.multicast = tap
    simulation.coordinator.logic.receive = lambda *each: (messages.append(each[0]), receive(*each))
    simulation.run(120)
    report = simulation.report()
    assert report.complete
    return report, sum(sizes), [each for each in messages if isinstance(each, Losses)]


@pytest.mark.parametrize(
    ("pattern", "peers", "loss"),
    [
        ("random:0.3", 6, 0),
        ("random:0.3", 8, 0.2),
        ("source", 6, 0.05),
        pytest.param("source", 32, 0.02, marks=pytest.mark.slow),
    ],
)
def test_what_a_full_queue_drops_is_told_from_what_receivers_lose(pattern, peers, loss):
    simulation = simulate(pattern, peers, multicast_rate=2_000_000)
    simulation.network.medium = Medium(bytes_per_second=1e6, queue_seconds=0.02)
    simulation.network.faults = Faults(datagram_loss=loss)
    report, sent_bytes, _ = finish(simulation)
    carried_bytes = simulation.network.medium_bytes
    assert sent_bytes > 1.02 * carried_bytes
    assert sent_bytes - report.unheard_bytes == pytest.approx(carried_bytes, rel=0.005)


def test_what_one_receiver_loses_alone_was_carried():
    simulation = simulate("source", 4)
    simulation.peers[2].datagram_loss = 0.2
    report, _, reports = finish(simulation)
    assert reports
    assert report.unheard_bytes == 0


def test_nobody_reports_losses_while_there_are_none():
    report, _, reports = finish(simulate("random:0.3", 4))
    assert (reports, report.unheard_bytes) == ([], 0)


def test_the_headers_include_joining_and_leaving_each_group():
    report, sent_bytes, _ = finish(simulate("random:0.3", 4))
    assert report.multicast_bytes + report.header_bytes == sent_bytes + 4 * 2 * JOIN_BYTES


def test_a_peers_last_status_counts_itself():
    simulation = simulate("random:0.3", 4)
    report, _, _ = finish(simulation)
    for name, host in zip(simulation.names, simulation.peers, strict=True):
        # Adding its own size may lengthen two of its numbers.
        assert 0 <= host.wire.traffic.published - report.peers[name].published_bytes <= 4
