"""How often a device repeats a report that its hub has not answered."""

from random import Random

import pytest
from fleet_simulator import World

from swapmeet.fleet.device.contact import Contact
from swapmeet.fleet.wire.messages import Answer, Facts, Plan

FACTS = Facts(name="pi", site="", state="empty")


@pytest.mark.parametrize(("answer_seconds", "least", "most"), [(1, 4, 5), (11, 1, 1)])
def test_a_busy_hub_is_given_the_time_that_it_asks_for(answer_seconds, least, most):
    contact = Contact(Random(0))
    report = contact.due(FACTS, 0)
    plan = Plan(name="pi", answer_seconds=answer_seconds)
    contact.hear(Answer(contact.run, report.serial, b"", 1, plan), 0)
    reports = [report for tenth in range(100) if (report := contact.due(FACTS, tenth / 10))]
    assert least <= len(reports) <= most
    assert contact.due(FACTS, 30)


@pytest.mark.slow
def test_the_hub_of_a_larger_fleet_asks_for_longer():
    world = World(0)
    for _ in range(100):
        world.add_device()
    world.run(20)
    assert {device.logic.contact.answer_seconds for device in world.devices} == {2}
