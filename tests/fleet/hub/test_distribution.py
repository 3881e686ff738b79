"""Who shares an exchange, and of what, in the simulator."""

from collections import Counter

import pytest
from fleet_simulator import World


def patching(*sites):
    """A fleet that runs release 1, with a device at each of these sites."""
    world = World(0)
    world.useful_patches = 1.0
    for site in sites:
        world.add_device(site=site)
    update(world)
    return world


def update(world):
    world.exchanges.clear()
    world.groups.clear()
    world.publish()
    assert world.settle(600).rollout == "done"


def exchanges(world):
    """Each one's site, whether it was of a patch, and who fetched and who served."""
    return [
        (group.site, bool(group.base), *(named(roles, role) for role in ("fetch", "serve")))
        for group, roles in zip(world.groups, world.exchanges, strict=True)
    ]


def named(roles, wanted):
    return "".join(sorted(name.removeprefix("pi") for name in roles if roles[name] == wanted))


def test_each_site_has_an_exchange_of_its_own():
    world = patching("a", "b", "a", "", "b", "")
    update(world)
    wanted = [("", True, "35", ""), ("a", True, "02", ""), ("b", True, "14", "")]
    assert (sorted(exchanges(world)), world.numbers) == (wanted, [2] * 6)


def test_those_that_cannot_patch_get_blocks_from_their_own_site_afterwards():
    world = patching("a", "a", "a", "b")
    world.devices[1].has_damaged_base, world.devices[2].has_zstd = True, False
    world.restart(world.devices[2])
    world.run(1)
    update(world)
    at_a = [each[1:] for each in exchanges(world) if each[0] == "a"]
    assert (at_a, world.numbers) == ([(True, "01", ""), (False, "12", "0")], [2] * 4)


def test_a_late_device_is_sent_the_patch_by_its_own_site():
    world = patching("a", "a", "b")
    world.devices[1].kill()
    update(world)
    world.devices[1].start()
    world.run(20)
    assert (exchanges(world)[2:], world.numbers) == ([("a", True, "1", "0")], [2] * 3)


def test_a_device_that_is_further_behind_has_its_own_patch_unless_its_site_can_serve_it():
    world = patching("", "", "a", "a")
    for device in world.devices[1::2]:
        device.kill()
    for _ in range(5):
        update(world)
    for device in world.devices[1::2]:
        device.start()
    world.run(20)
    assert sorted(exchanges(world)[2:]) == [("", True, "1", ""), ("a", False, "3", "2")]
    assert world.numbers == [6] * 4


def test_without_a_useful_patch_all_get_blocks_at_once():
    world = patching("", "", "")
    world.useful_patches = 0.0
    update(world)
    assert exchanges(world) == [("", False, "012", "")]


@pytest.mark.slow
def test_a_large_fleet_is_served_by_several_exchanges_a_few_at_a_time():
    world = patching(*[""] * 130, *map(str, range(12)))
    update(world)
    fetched = [[name for name, role in each.items() if role == "fetch"] for each in world.exchanges]
    assert Counter(name for names in fetched for name in names) == Counter(
        world.status.devices.keys()
    )
    assert (max(map(len, fetched)), world.most_at_once, world.numbers) == (60, 8, [2] * 142)


def test_a_release_that_waits_for_its_stage_is_not_fetched_again_after_a_restart():
    world = patching("", "")
    world.exchanges.clear()
    world.publish(soak=100.0)
    world.run(30)
    world.hub.kill()
    world.restart(world.devices[1])
    world.run(10)
    world.hub.start()
    assert (world.settle(300).updated, len(world.exchanges)) == (2, 1)


def test_a_device_that_fails_to_serve_a_patch_still_gets_the_next():
    world = patching("a", "a")
    helper, late = world.devices
    late.kill()
    update(world)
    late.start()
    assert world.run(20, until=lambda: helper.logic.transfer)
    helper.logic.finish_transfer(helper.logic.transfer[0], "it is damaged", helper.reading)
    world.run(20)
    update(world)
    assert exchanges(world) == [("a", True, "01", "")]


def test_a_release_that_is_no_longer_wanted_is_pruned_only_once_nothing_writes_to_it():
    world = patching("", "")
    world.publish(soak=100.0)
    world.run(20)
    device = world.devices[1]
    device.logic.writing = device.store[2]
    world.order("halt")
    world.publish()
    world.run(20)
    assert list(device.store) == [1, 2]
    device.logic.writing = None
    device.wake()
    assert (world.settle().updated, 2 in device.store) == (2, False)
