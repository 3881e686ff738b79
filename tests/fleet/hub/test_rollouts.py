"""Stages, halts, rollbacks and catching up, in the simulator."""

import pytest
from fleet_simulator import OTHER_SIGNER, SIGNER, World

from swapmeet.fleet.device.installer import MAX_RESTARTS
from swapmeet.fleet.hub import roster
from swapmeet.protocol import InputError


def running(devices=3, releases=1):
    world = World(devices)
    for _ in range(releases):
        world.publish()
        assert world.settle().rollout == "done"
    return world


def test_all_fetch_at_once_and_activate_stage_by_stage():
    world, counts = World(8), []
    world.publish(stages="1,25%,5", soak=10.0)
    for _ in range(70):
        world.run(1)
        counts.append(sum(world.numbers))
    assert [n for n in sorted(set(counts)) if counts.count(n) > 8] == [1, 2, 5, 8]
    assert world.exchanges == [{device.name: "fetch" for device in world.devices}]
    assert world.devices[0].commands == [("activate", 1), ("check", 1), ("check", 1)]
    assert world.status.rollout == "done"


@pytest.mark.parametrize("hook", ["activate", "check"])
def test_a_failure_switches_back_halts_and_is_not_tried_again_until_resume(hook):
    world = running()
    first, is_mended = world.devices[0], []
    first.verdict = lambda h, s: "no" * (h == hook and s.number == 2 and not is_mended)
    world.publish()
    assert world.settle().rollout == "halted"
    world.restart(first)
    world.restart(world.hub)
    world.run(200)
    assert (world.numbers, first.history) == ([1, 1, 1], [1, 2, 1])
    assert first.commands[-1] == ("activate", 1)
    assert (world.status.note, world.status.devices["pi0"].state) == (
        "it failed on pi0: no",
        "failed",
    )

    world.order("resume")
    assert (world.settle().rollout, first.history) == ("halted", [1, 2, 1, 2, 1])
    is_mended.append(True)
    world.order("resume")
    assert (world.settle().rollout, world.numbers) == ("done", [2, 2, 2])


def test_a_release_that_fails_after_its_soak_reaches_no_other():
    world = running()
    world.publish(soak=30.0)
    world.run(20)
    world.devices[0].verdict = lambda hook, signed: "leak" * (signed.number == 2)
    assert (world.settle().rollout, world.numbers) == ("halted", [1, 1, 1])


@pytest.mark.parametrize("jump", [1e5, -1e5])
def test_jumps_of_the_hubs_clock_neither_cut_a_soak_short_nor_hold_it_up(jump):
    world = running()
    world.publish(stages="1", soak=30.0)
    world.run(60, until=lambda: world.status.note == "soaking")
    for _ in range(7):
        world.hub.offset += jump
        world.run(4)
    assert world.numbers == [2, 1, 1]
    world.run(15)
    assert world.numbers == [2, 2, 2]


def test_a_first_release_that_fails_leaves_no_link():
    world = World(2)
    world.publish("bad")
    assert (world.settle().rollout, world.devices[0].history) == ("halted", [1, 0])


@pytest.mark.parametrize("soak", [0.0, 300.0])
def test_silence_after_activating_halts(soak):
    world = running()
    first = world.devices[0]
    world.publish(soak=soak)
    world.run(60, until=lambda: first.commands[-1] == ("activate", 2))
    world.run(5 * bool(soak))
    first.is_cut_off = True
    assert world.settle(60).note == "pi0 fell silent after activating it"
    assert world.numbers == [2, 1, 1]
    world.order("resume")
    assert (world.settle(1000).rollout, world.numbers) == ("done", [2, 2, 2])


def test_an_activation_that_reboots_runs_once_and_is_checked_after():
    world = running()
    first = world.devices[0]
    first.verdict = lambda hook, _: (hook == "activate" and world.restart(first, 15)) or ""
    world.publish()
    assert world.settle().rollout == "done"
    assert first.commands[2:] == [("activate", 2), ("check", 2)]


def test_a_release_that_keeps_crashing_its_device_is_given_up():
    world = running()
    first = world.devices[0]
    first.verdict = lambda _, signed: (signed.number == 2 and world.restart(first, 1)) or ""
    world.publish()
    assert f"restarted {MAX_RESTARTS} times" in world.settle().note
    assert world.numbers == [1, 1, 1]


def test_a_release_that_fills_the_disk_is_still_switched_back():
    world = running()
    first = world.devices[0]
    first.verdict = lambda _, signed: (
        signed.number == 2 and (setattr(first, "is_full", True) or "no")
    )
    world.publish()
    assert (world.settle().rollout, world.numbers) == ("halted", [1, 1, 1])


def test_an_offline_device_holds_nobody_up_and_catches_up_from_its_neighbours():
    world = running(5)
    world.devices[0].kill()
    world.publish()
    assert (world.settle(20).rollout, world.numbers) == ("done", [1, 2, 2, 2, 2])
    world.publish("bad")
    world.settle()
    world.devices[0].start()
    newcomer = world.add_device()
    world.run(30)
    assert (world.devices[0].history, newcomer.history) == ([1, 2], [2])
    assert sorted(world.exchanges[-1].values()) == ["fetch"] * 2 + ["serve"] * 3


def test_a_new_device_does_not_wait_for_a_long_soak():
    world = running()
    world.publish(soak=600.0)
    world.run(10)
    newcomer = world.add_device()
    world.run(30)
    assert newcomer.number == 1


def test_without_devices_a_release_waits_for_its_first_stage():
    world = World(0)
    world.publish("bad")
    assert world.settle().rollout == "running"
    for _ in range(3):
        world.add_device()
    world.settle()
    assert [device.history for device in world.devices] == [[1, 0], [], []]


def test_a_full_disk_is_reported_and_another_goes_first():
    world = running()
    world.devices[0].is_full = True
    world.publish()
    status = world.settle(60)
    assert (status.rollout, world.numbers) == ("running", [1, 2, 2])
    assert status.devices["pi0"].state == "blocked" and "pi0 (cannot save" in status.note
    world.devices[0].is_full = False
    assert (world.settle().rollout, world.numbers) == ("done", [2, 2, 2])


def test_a_halt_lasts_and_a_rollback_skips_what_was_halted():
    world = running(releases=2)
    world.publish(soak=60.0)
    world.run(20)
    world.order("halt")
    world.run(200)
    assert world.numbers == [3, 2, 2]
    for number, restored in ((4, 2), (5, 1)):
        assert world.rollback().kind == "accepted"
        assert (world.settle().rollout, world.numbers) == ("done", [number] * 3)
        assert world.devices[0].link.release.restores == restored
    with pytest.raises(InputError, match="no release before 5"):
        world.rollback()


def test_signers_change_also_for_a_device_that_was_off():
    world = running()
    world.devices[2].kill()
    for _ in range(3):  # More lists than fit one message.
        world.trust(add=[OTHER_SIGNER], remove=[SIGNER])
        world.trust(add=[SIGNER], remove=[OTHER_SIGNER], key=OTHER_SIGNER)
    world.trust(add=[OTHER_SIGNER], remove=[SIGNER])
    newcomer = world.add_device()
    world.run(20)
    assert newcomer.number == 1  # Its signer is gone, but the list endorses it.
    assert world.publish().kind == "invalid"
    world.publish(key=OTHER_SIGNER)
    world.settle()
    world.devices[2].start()
    world.run(20)
    assert world.numbers == [2] * 4


def test_removing_a_key_halts_the_rollout_that_it_began():
    world = running()
    world.trust(add=[OTHER_SIGNER])
    world.publish(key=OTHER_SIGNER, soak=60.0)
    world.run(20)
    world.trust(remove=[OTHER_SIGNER])
    assert (world.settle().rollout, world.numbers) == ("halted", [2, 1, 1])
    assert world.order("resume").kind == "invalid"


def test_a_restored_hub_takes_nobody_backward_and_goes_on():
    world = running()
    backup = world.hub.disk
    world.trust(add=[OTHER_SIGNER], remove=[SIGNER])
    for _ in range(2):
        world.publish(key=OTHER_SIGNER)
        world.settle()
    world.restore(backup)
    newcomer = world.add_device()
    world.run(60)
    assert (world.status.release, world.numbers, newcomer.history[-1]) == (3, [3] * 4, 3)
    assert world.publish().kind == "invalid"
    world.publish(key=OTHER_SIGNER)
    assert (world.settle().rollout, world.numbers) == ("done", [4] * 4)


def test_a_restored_hub_does_not_roll_out_what_was_halted():
    world = running()
    backup = world.hub.disk
    world.publish(soak=60.0)
    world.run(20)
    world.order("halt")
    world.restore(backup)
    world.run(200)
    assert (world.status.rollout, world.numbers) == ("halted", [2, 1, 1])


def test_a_forgotten_release_does_not_replace_one_published_since():
    world = running()
    backup = world.hub.disk
    for device in world.devices[1:]:
        device.kill()
    for _ in range(2):
        world.publish()
        world.settle()
    world.devices[0].kill()
    world.restore(backup)
    for device in world.devices[1:]:
        device.start()
    world.publish()
    world.settle()
    world.devices[0].start()
    world.run(60)
    assert world.numbers == [3, 2, 2] and "publish again" in world.status.note
    world.publish()
    assert (world.settle().release, world.numbers) == (4, [4, 4, 4])


def test_a_name_stays_with_its_key_until_it_is_forgotten():
    world = running(1)
    world.devices[0].kill()
    namesake = world.add_device("pi0")
    first, second = world.status.devices
    assert first == "pi0" and second.startswith("pi0-")
    assert world.order("forget", subject="pi7").kind == "invalid"
    assert world.order("forget", subject="pi0").kind == "accepted"
    world.restart(namesake)
    world.run(5)
    assert list(world.status.devices) == ["pi0"]


def test_a_status_is_of_now_though_heartbeats_are_rare():
    world = running()
    world.run(100)
    world.devices[1].kill()
    assert [each.online for each in world.ask("status").devices.values()] == [True, False, True]


def test_no_more_than_the_most_devices_join(monkeypatch, caplog):
    monkeypatch.setattr(roster, "MAX_DEVICES", 2)
    assert len(World(3).status.devices) == 2
    assert "at most 2 devices" in caplog.text


def test_the_state_does_not_grow_with_the_releases():
    world = running(2, releases=30)
    size = len(world.hub.disk)
    for _ in range(30):
        world.publish()
        world.settle()
    assert len(world.hub.disk) < 1.02 * size
    assert len(world.hub.logic.stored_numbers) == 3
