"""Short exchanges, message by message. After a deliberate change, run pytest with --record."""

from pathlib import Path

import numpy as np
import pytest
from transcripts import record

from swapmeet.coordinator import CoordinatorOptions
from swapmeet.lab.simulator import Simulation


def simulate(*holdings, **options):
    known = np.array([[mark == "#" for mark in holding] for holding in holdings])
    simulation = Simulation(known, options=CoordinatorOptions(patience=3, **options))
    return simulation, record(simulation)


def two_packets_fill_three_gaps():
    return simulate(".##", "#.#", "##.")


def rounds_grant_one_packet_at_a_time():
    return simulate("##", "..", schedule="rounds")


def nobody_holds_the_last_block():
    return simulate("#..", ".#.")


def the_only_holder_dies():
    simulation, lines = simulate("##", "..")
    simulation.run(5, lambda: "sends" in "".join(lines))
    simulation.peers[0].kill()
    return simulation, lines


@pytest.mark.parametrize(
    "scenario",
    [
        two_packets_fill_three_gaps,
        rounds_grant_one_packet_at_a_time,
        nobody_holds_the_last_block,
        the_only_holder_dies,
    ],
)
def test_the_exchange_goes_as_recorded(scenario, request):
    simulation, lines = scenario()
    simulation.run(60)
    path = Path(__file__).with_name("transcripts") / f"{scenario.__name__}.txt"
    if request.config.getoption("--record"):
        path.write_text("\n".join(lines) + "\n")
        pytest.skip("recorded")
    assert lines == path.read_text().splitlines()
